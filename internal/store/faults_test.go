package store

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/rs/zerolog"

	"mcxd/internal/test/pgtest"
)

func (f fixture) awaitWritable(t *testing.T) {
	t.Helper()
	eventually(t, "recovery", func() bool { return f.Update(func(*Tx) error { return nil }) == nil })
}

func TestOutage(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t, "synchronous_commit=off", "wal_writer_delay=10s")
	var errorLines atomic.Int64
	countLines := writerFunc(func(line []byte) (int, error) { errorLines.Add(1); return len(line), nil })
	log := zerolog.New(countLines).Level(zerolog.ErrorLevel)
	options := Cluster{URL: URL(server.URL())}
	a, b := openNode(t, Cluster{URL: options.URL, Log: log}), openNode(t, options)
	began, received := time.Now(), a.journal()
	for _, fault := range [][2]func(testing.TB){{server.Stop, server.Restart}, {server.Pause, server.Resume}} {
		var acked, tried atomic.Int64
		var writers sync.WaitGroup
		before := a.numbers()["n"]
		for _, f := range []fixture{a, a, b, b} {
			writers.Go(func() {
				for tried.Add(1); f.increment("n") == nil; tried.Add(1) {
					acked.Add(1)
				}
			})
		}
		eventually(t, "load", func() bool { return acked.Load() > 20 })
		fault[0](t)
		writers.Wait()
		for range 2 {
			write, read := a.put("refused", 1), a.Sync()
			if !errors.Is(write, ErrUnavailable) || !errors.Is(read, ErrUnavailable) {
				t.Errorf("during the outage a write gave %v, and Sync %v", write, read)
			}
		}
		fault[1](t)
		b.awaitWritable(t)
		a.awaitWritable(t)
		n := a.numbers()["n"]
		if added := int64(n - before); added < acked.Load() || added > tried.Load() {
			t.Errorf("%d were stored, of %d acknowledged and %d tried", added, acked.Load(), tried.Load())
		}
		b.await(t, map[string]int{"n": n})
		expectCounting(t, received, n)
	}
	if lines := errorLines.Load(); lines == 0 || lines > 1+int64(time.Since(began)/(10*time.Second)) {
		t.Errorf("%d errors were logged in %v", lines, time.Since(began))
	}

	server.Stop(t)
	waiting := make(chan struct{}, 1)
	options.Log = zerolog.New(writerFunc(func(line []byte) (int, error) { signal(waiting); return len(line), nil }))
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-waiting; cancel() }()
	if _, err := OpenCluster(ctx, options.withDefaults()); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled start returned %v", err)
	}
	var restart sync.WaitGroup
	restart.Go(func() { <-waiting; server.Restart(t) })
	openNode(t, options).expect(t, a.numbers())
	restart.Wait()
}

// loseCancelRequests lets a statement go on in the server after the writer has given up on it.
func (f fixture) loseCancelRequests() {
	c := f.cluster
	c.positionMu.Lock()
	defer c.positionMu.Unlock()
	c.writer.close()
	c.writer.hosts = func() ([]*pgx.ConnConfig, error) {
		hosts, err := c.hosts()
		for _, host := range hosts {
			dial := host.DialFunc
			host.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := dial(ctx, network, address)
				return uncancelling{conn}, err
			}
		}
		return hosts, err
	}
}

type uncancelling struct{ net.Conn }

func (c uncancelling) Write(packet []byte) (int, error) {
	const cancelRequestCode = 80877102
	if len(packet) >= 8 && binary.BigEndian.Uint32(packet[4:]) == cancelRequestCode {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(packet)
}

// The commit is held up in the server until its node has given up on it.
func TestCommitInDoubtIsLearntFromTheLog(t *testing.T) {
	options := newCluster(t)
	url := string(options.URL)
	f := openNode(t, options)
	received := f.journal()
	f.loseCancelRequests()
	pgtest.Exec(t, url, `CREATE TABLE go_on ();
		CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			WHILE NOT EXISTS (TABLE go_on) LOOP PERFORM pg_sleep(0.1); END LOOP;
			RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON mcxd_log INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold()`)
	if err := f.increment("n"); !errors.Is(err, ErrUnavailable) || !InDoubt(err) {
		t.Fatal(err)
	}
	f.expect(t, nil)
	pgtest.Exec(t, url, "INSERT INTO go_on DEFAULT VALUES")
	f.awaitWritable(t)
	must(t, f.increment("n"))
	expectCounting(t, received, 2)
}

func TestStalledLockHolderIsDisconnected(t *testing.T) {
	options := newCluster(t)
	f := openNode(t, options)
	for n, stall := range []string{
		"SELECT", // between statements
		"SELECT repeat('x', 1000000) FROM generate_series(1, 100)", // while the server sends
	} {
		holder := lazyConn{hosts: f.cluster.hosts}
		must(t, holder.do(t.Context(), func(c operation) error {
			_, err := c.lock(position{})
			c.PgConn().Exec(context.Background(), stall)
			return err
		}))
		eventually(t, "a write", func() bool { return f.put("n", n) == nil })
		f.expect(t, map[string]int{"n": n})
		holder.close()
	}
}

func TestLongTransactionKeepsTheLock(t *testing.T) {
	f := openNode(t, newCluster(t))
	must(t, f.Update(func(tx *Tx) error {
		time.Sleep(dbTimeout) // work that outlasts the server's timeout
		f.items.Put(tx, "a", &item{N: 1})
		return nil
	}))
}

func (f fixture) nodeJournal() *journal {
	j := new(journal)
	f.FollowNodes(func(id NodeID, alive bool) { j.add(map[bool]string{true: "+", false: "-"}[alive] + string(id)) })
	return j
}

func TestLeases(t *testing.T) {
	options := newCluster(t)
	options.Lease = 4 * time.Second
	a := openNode(t, options)
	options.Lease = 16 * time.Second
	b := openNode(t, options)
	first, address := a.Node(), Address{SIP: "127.0.0.1:5060"}
	a.SetAddress(address)
	eventually(t, "the address", func() bool { return b.live()[first] == address })
	receivedByA, receivedByB := a.nodeJournal(), b.nodeJournal()

	expiry := NewExpiry(b.items, until, func(tx *Tx, key string, _ *item) { b.items.Delete(tx, key) })
	must(t, b.Update(func(tx *Tx) error { b.items.Put(tx, "due", &item{N: 1, Until: 1}); return nil }))
	must(t, expiry.Sweep(Now()))
	b.expect(t, map[string]int{"due": 1})

	// With its lease's goroutines stopped, a looks like a paused process to the others.
	m := a.cluster.members
	m.stop()
	m.workers.Wait()
	eventually(t, "a new leader", b.Leads)
	if a.Holds(first) || a.Leads() {
		t.Error("a node acts after it was counted as dead")
	}
	must(t, b.Update(func(tx *Tx) error {
		if b.Alive(tx, first) || !b.Alive(tx, b.Node()) || b.Alive(tx, "") {
			t.Error("a transaction sees the wrong nodes")
		}
		return nil
	}))
	must(t, expiry.Sweep(Now()))
	b.expect(t, nil)

	m.cluster.options.Lease = time.Minute
	must(t, errors.Join(m.renew(t.Context()), m.register(), b.Sync()))
	second := a.Node()
	if second == first || !a.Holds(second) || a.Holds(first) || a.Leads() || b.live()[second] != address {
		t.Errorf("%s came back as %s, among %v", first, second, b.live())
	}
	want := []string{"-" + string(first), "+" + string(second)}
	for _, received := range []*journal{receivedByA, receivedByB} {
		if got := received.read(); !slices.Equal(got, want) {
			t.Errorf("received %s, want %s", strings.Join(got, " "), want)
		}
	}
	must(t, errors.Join(b.Close(), a.Sync()))
	if !a.Leads() || len(a.live()) != 1 {
		t.Errorf("after a node closed, the nodes are %v", a.live())
	}
}
