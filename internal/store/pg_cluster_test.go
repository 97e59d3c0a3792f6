package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"mcxd/internal/test/pgtest"
)

// withDefaults sets a long lease unless the test sets one, so that a loaded machine does not lose it.
func (o Cluster) withDefaults() Cluster {
	o.Domain, o.Role, o.Lease = cmp.Or(o.Domain, "mcx.example"), cmp.Or(o.Role, "all"), cmp.Or(o.Lease, time.Minute)
	return o
}

// openIdle returns a node that is not started, so it applies others' changes only in its own calls.
func openIdle(t testing.TB, options Cluster) fixture {
	t.Helper()
	s, err := OpenCluster(t.Context(), options.withDefaults())
	must(t, err)
	return newFixture(t, s)
}

func openNode(t testing.TB, options Cluster) fixture {
	t.Helper()
	f := openIdle(t, options)
	f.Start()
	return f
}

func newCluster(t *testing.T) Cluster {
	t.Parallel()
	return Cluster{URL: URL(pgtest.Database(t))}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

func (f fixture) await(t *testing.T, want map[string]int) {
	t.Helper()
	eventually(t, fmt.Sprint(want), func() bool { return maps.Equal(f.numbers(), want) })
}

func TestNodesStartTogether(t *testing.T) {
	options := newCluster(t)
	nodes, secrets := make([]fixture, 4), make([]string, 4)
	var group sync.WaitGroup
	for i := range nodes {
		group.Go(func() {
			nodes[i] = openNode(t, options)
			secret, err := nodes[i].Secret("key", []byte{byte(i)})
			must(t, err)
			secrets[i] = string(secret)
		})
	}
	group.Wait()
	leaders := 0
	for i, f := range nodes {
		must(t, f.Sync())
		if f.Leads() {
			leaders++
		}
		if live := f.live(); len(live) != len(nodes) || secrets[i] != secrets[0] {
			t.Errorf("node %d sees %v, and has the secret %q of %q", i, live, secrets[i], secrets)
		}
	}
	if leaders != 1 {
		t.Errorf("%d nodes lead", leaders)
	}
}

func (f fixture) live() (nodes map[NodeID]Address) {
	f.View(func(r Reader) { nodes = maps.Collect(f.Nodes(r)) })
	return nodes
}

// Each operation returns the value of a counter: after adding one if its input is true.
var counterModel = porcupine.Model{
	Init: func() any { return 0 },
	Step: func(state, adds, output any) (bool, any) {
		n := state.(int)
		if adds.(bool) {
			n++
		}
		return output == n, n
	},
}

func TestHistoriesAreLinearisable(t *testing.T) {
	const clients, each = 6, 60
	options := newCluster(t)
	nodes := []fixture{openNode(t, options), openNode(t, options), openIdle(t, options)}
	journals := []*journal{nodes[0].journal(), nodes[1].journal(), nodes[2].journal()}
	history, began := make([]porcupine.Operation, clients*each), time.Now()
	var group sync.WaitGroup
	for client := range clients {
		group.Go(func() {
			for i := range each {
				f, n, adds, call := nodes[(client+i/3)%len(nodes)], 0, i%2 == 0, time.Since(began)
				if adds {
					must(t, f.Update(func(tx *Tx) error {
						n = f.number(tx, "n") + 1
						f.items.Put(tx, "n", &item{N: n})
						return nil
					}))
				} else {
					must(t, f.Sync())
					n = f.numbers()["n"]
				}
				history[client*each+i] = porcupine.Operation{
					ClientId: client, Input: adds, Output: n, Call: int64(call), Return: int64(time.Since(began)),
				}
			}
		})
	}
	group.Wait()
	if !porcupine.CheckOperations(counterModel, history) {
		t.Errorf("not linearisable: %v", history)
	}
	for i, f := range nodes {
		must(t, f.Sync())
		expectCounting(t, journals[i], clients*each/2)
	}
}

func TestChangesReachOtherNodes(t *testing.T) {
	options := newCluster(t)
	a, b := openNode(t, options), openNode(t, options)
	b.items.OnWrite(func(*Tx, string, *item, *item) { t.Error("an in-transaction hook ran for another node's write") })
	derived, err := NewTable(b.Store, "derived", func(_ string, record *item) error { record.N *= 10; return nil })
	must(t, errors.Join(err, a.put("x", 1), a.table(t, "derived").put("y", 2), a.table(t, "unknown").put("z", 3)))
	b.await(t, map[string]int{"x": 1})
	fixture{b.Store, derived}.await(t, map[string]int{"y": 20})

	export := a.export(t)
	must(t, errors.Join(a.put("later", 4), b.Sync(), a.Restore(bytes.NewReader(export))))
	b.await(t, map[string]int{"x": 1})
	if live := b.live(); len(live) != 2 {
		t.Errorf("after a restore the nodes are %v", live)
	}
}

func TestListenersAreNotCalledBeforeStart(t *testing.T) {
	options := newCluster(t)
	a := openNode(t, options)
	options.Lease = 2 * time.Second
	b := openIdle(t, options)
	received, address := b.journal(), Address{SIP: "127.0.0.1:5060"}
	must(t, a.put("x", 1))
	b.SetAddress(address)
	for range 2 {
		b.awaitRenewal(t)
	}
	b.table(t, "later")
	received.expectSet(t)

	b.Start()
	eventually(t, "the address", func() bool { return a.live()[b.Node()] == address })
	received.expectSet(t, "x 0 1")
}

// A broken connection makes the next table load at a later position, to which the earlier tables must move.
func TestListenersAreNotCalledWhileATableIsDeclared(t *testing.T) {
	options := newCluster(t)
	a, b := openNode(t, options), openIdle(t, options)
	early := b.journal()
	must(t, a.increment("n"))
	b.cluster.positionMu.Lock()
	b.cluster.boot.close()
	b.cluster.positionMu.Unlock()
	b.table(t, "twin")
	b.expect(t, map[string]int{"n": 1})
	expectCounting(t, early, 0)

	late := b.journal()
	b.Start()
	must(t, b.increment("n"))
	expectCounting(t, early, 2)
	if got := late.read(); !slices.Equal(got, []string{"n 1 2"}) {
		t.Errorf("a listener that had seen the first change in the table received %q", got)
	}
}

func TestNodeTooFarBehindReloads(t *testing.T) {
	options := newCluster(t)
	options.LogSize = 4
	a := openNode(t, options)
	must(t, errors.Join(a.put("same", 1), a.put("gone", 2)))
	reader, writer := openIdle(t, options), openIdle(t, options)
	received := reader.journal()
	must(t, a.Update(func(tx *Tx) error { a.items.Delete(tx, "gone"); return nil }))
	for range 20 {
		must(t, a.increment("n"))
	}
	must(t, errors.Join(writer.increment("n"), reader.Sync()))
	received.expectSet(t, "gone 2 0", "n 0 21")
}

func TestReplacedHistoryIsNoticed(t *testing.T) {
	options := newCluster(t)
	url := string(options.URL)
	a, b := openIdle(t, options), openIdle(t, options)
	pgtest.Exec(t, url, "CREATE TABLE backup AS SELECT max(seq) FROM mcxd_log")
	must(t, a.put("lost", 1))
	pgtest.Exec(t, url, "DELETE FROM mcxd_log WHERE seq > (TABLE backup); DELETE FROM mcxd_records WHERE id = 'item/lost'")
	must(t, errors.Join(b.put("other", 2), a.Sync()))
	a.expect(t, map[string]int{"other": 2})
}

func TestHalfRestoredDatabaseIsNotLoaded(t *testing.T) {
	options := newCluster(t)
	url, a := string(options.URL), openNode(t, options)
	must(t, a.put("kept", 1))
	pgtest.Exec(t, url, `CREATE TABLE backup AS TABLE mcxd_records; TRUNCATE mcxd_records;
		ALTER TABLE mcxd_records DROP CONSTRAINT mcxd_records_pkey; UPDATE mcxd_log SET mark = mark + 1`)
	if a.Sync() == nil {
		t.Error("the node took the log without the records")
	}
	pgtest.Exec(t, url, "INSERT INTO mcxd_records TABLE backup; ALTER TABLE mcxd_records ADD PRIMARY KEY (id)")
	eventually(t, "the node is back", func() bool { return a.Sync() == nil })
	a.expect(t, map[string]int{"kept": 1})
}

func TestTablesLoadAtOnePosition(t *testing.T) {
	options := newCluster(t)
	a := openNode(t, options)
	twin := a.table(t, "twin")
	both := func(n int) {
		must(t, a.Update(func(tx *Tx) error {
			a.items.Put(tx, "n", &item{N: n})
			twin.items.Put(tx, "n", &item{N: n})
			return nil
		}))
	}
	both(1)
	b := openIdle(t, options)
	both(2)
	b.table(t, "twin").expect(t, b.numbers())
	must(t, b.Sync())
	both(3)
	b.table(t, "twin").expect(t, map[string]int{"n": 3})
	b.expect(t, map[string]int{"n": 3})
}

func TestIncompatibleDatabaseIsRefused(t *testing.T) {
	options := newCluster(t)
	url := string(options.URL)
	f := openNode(t, options)
	refused := func(options Cluster, why string) {
		t.Helper()
		_, err := OpenCluster(t.Context(), options.withDefaults())
		expectError(t, err, why)
		if shown := fmt.Sprintf("%v %+v", err, options); strings.Contains(shown, pgtest.Password) {
			t.Errorf("the password shows in %s", shown)
		}
	}
	edited := func(from, to string) Cluster { return Cluster{URL: URL(strings.Replace(url, from, to, 1))} }
	refused(Cluster{URL: options.URL, Domain: "b.example"}, "belongs to the domain mcx.example, not b.example")
	refused(Cluster{URL: options.URL, Role: "gms"}, "belongs to the role all, not gms")
	refused(edited("mcxd:", "mcxd:wrong"), "password authentication failed")
	refused(edited("/test_", "/absent_"), "does not exist")
	refused(edited("mcxd:", "mcxd:%"+"zz"), "percent-encode")
	_, err := edited("mcxd:", "mcxd:1/").URL.parse() // the password would be read as the database's name
	expectError(t, err, "percent-encode")
	newer := strconv.Itoa(FormatVersion + 1)
	pgtest.Exec(t, url, "UPDATE mcxd_head SET format = "+newer)
	refused(options, "it has format version "+newer)
	expectError(t, f.put("a", 1), "it has format version "+newer)
}
