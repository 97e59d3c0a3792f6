package reconciler

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"mcxd/internal/store"
)

type intent struct {
	Peer string `cbor:"1,keyasint"`
}

type fixture struct {
	*store.Store
	table *store.Table[string, intent]
	stop  func()
}

// start runs jobs that are done, and deleted, once reach succeeds.
func start(t *testing.T, disk *store.Memory, reach func(ctx context.Context, peer string) error) *fixture {
	r := &fixture{Store: disk.Open()}
	var err error
	if r.table, err = store.NewTable[string, intent](r.Store, "intent", nil); err != nil {
		t.Fatal(err)
	}
	runner := New(Config[string, intent]{
		Store: r.Store, Table: r.table, Peer: func(_ string, i *intent) string { return i.Peer },
		Attempt: func(ctx context.Context, key string, i *intent) error {
			if err := reach(ctx, i.Peer); err != nil {
				return err
			}
			return r.Update(func(tx *store.Tx) error { r.table.Delete(tx, key); return nil })
		},
	})
	runner.Start()
	r.stop = func() { runner.Close(); r.Close() }
	return r
}

func (r *fixture) add(t *testing.T, key, peer string) {
	if err := r.Update(func(tx *store.Tx) error { r.table.Put(tx, key, &intent{peer}); return nil }); err != nil {
		t.Fatal(err)
	}
}

func (r *fixture) isPending(key string) (pending bool) {
	synctest.Wait()
	r.View(func(st store.Reader) { pending = r.table.Get(st, key) != nil })
	return pending
}

func TestRetriesThroughARestartWithACappedBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var up atomic.Bool
		var attempts atomic.Int32
		reach := func(context.Context, string) error {
			if attempts.Add(1); !up.Load() {
				return errors.New("down")
			}
			return nil
		}
		disk := &store.Memory{}
		r := start(t, disk, reach)
		r.add(t, "a", "peer")
		r.stop()
		r = start(t, disk, reach)
		defer r.stop()
		time.Sleep(10 * time.Minute)
		if n := attempts.Load(); !r.isPending("a") || n < 120 || n > 170 {
			t.Fatalf("%d attempts in ten minutes", n)
		}
		up.Store(true)
		if time.Sleep(5 * time.Second); r.isPending("a") {
			t.Error("still pending 5 s after the peer came back")
		}
	})
}

func TestASilentPeerHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, &store.Memory{}, func(ctx context.Context, peer string) error {
			if peer == "silent" {
				<-ctx.Done()
			}
			return ctx.Err()
		})
		defer r.stop()
		for i := range 2 * maxAtOnce {
			r.add(t, fmt.Sprint(i), "silent")
		}
		if r.add(t, "a", "quick"); r.isPending("a") || !r.isPending("0") {
			t.Error("only the silent peer's jobs should be left")
		}
	})
}
