package store

import (
	"errors"
	"testing"
	"time"

	"mcxd/internal/test/pgtest"
)

func TestStandbyAway(t *testing.T) {
	t.Parallel()
	primary, standby, _ := pgtest.StartWithStandby(t)
	options := Cluster{URL: URL(primary.URL())}
	f, idle := openNode(t, options), openNode(t, options)
	must(t, f.put("before", 1))
	standby.Stop(t)
	inDoubt := f.put("in doubt", 2)
	if !errors.Is(inDoubt, ErrUnavailable) {
		t.Fatalf("a write gave %v", inDoubt)
	}
	eventually(t, "the idle node to notice", idle.Away)
	for end := time.Now().Add(dbTimeout + time.Second); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		if err := f.put("refused", 3); !f.Away() || !idle.Away() || err == nil || InDoubt(err) {
			t.Fatalf("the nodes are away: %t and %t, and a write gave %v", f.Away(), idle.Away(), err)
		}
	}
	standby.Restart(t)
	eventually(t, "both nodes", func() bool { return !f.Away() && !idle.Away() && f.Sync() == nil })
	if stored := f.numbers(); stored["refused"] != 0 || stored["in doubt"] != 0 && !InDoubt(inDoubt) {
		t.Errorf("the table has %v after %v", stored, inDoubt)
	}
}

func TestCancelledWaitForTheStandbyIsNotASuccess(t *testing.T) {
	t.Parallel()
	primary, standby, _ := pgtest.StartWithStandby(t)
	f := openNode(t, Cluster{URL: URL(primary.URL())})
	f.cluster.members.stop()
	f.cluster.members.workers.Wait()
	standby.Stop(t)
	result := make(chan error, 1)
	go func() { result <- f.put("a", 1) }()
	eventually(t, "the write to end", func() bool {
		pgtest.Exec(t, primary.URL(), "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
		return len(result) > 0
	})
	if err := <-result; !InDoubt(err) {
		t.Errorf("the write gave %v", err)
	}
	standby.Restart(t)
}

func TestRefusedCommitIsNotInDoubt(t *testing.T) {
	options := newCluster(t)
	f := openNode(t, options)
	pgtest.Exec(t, string(options.URL), "ALTER TABLE mcxd_records ADD CHECK (id <> 'item/a')")
	if err := f.put("a", 1); !errors.Is(err, ErrUnavailable) || InDoubt(err) {
		t.Errorf("the write gave %v", err)
	}
}

func TestNodeIsAwayWhileItCannotGetTheLock(t *testing.T) {
	options := newCluster(t)
	f, holder := openNode(t, options), lazyConn{hosts: options.URL.hosts}
	defer holder.close()
	must(t, holder.exec(t.Context(),
		"SET idle_in_transaction_session_timeout = 0; BEGIN; LOCK mcxd_head IN EXCLUSIVE MODE"))
	if err := f.put("a", 1); err == nil || InDoubt(err) || !f.Away() {
		t.Errorf("a write gave %v, and the node is away: %t", err, f.Away())
	}
	holder.close()
	eventually(t, "the node", func() bool { return !f.Away() })
}
