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

type rig struct {
	*store.Store
	table *store.Table[string, intent]
	stop  func()
}

// start runs errands that are done, and deleted, once reach succeeds.
func start(t *testing.T, disk *store.Memory, reach func(ctx context.Context, peer string) error) *rig {
	r := &rig{Store: disk.Open()}
	var err error
	if r.table, err = store.NewTable[string, intent](r.Store, "intent", nil); err != nil {
		t.Fatal(err)
	}
	runner := New(Config[string, intent]{
		Store: r.Store, Table: r.table, Lane: func(_ string, i *intent) string { return i.Peer },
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

func (r *rig) owe(t *testing.T, key, peer string) {
	if err := r.Update(func(tx *store.Tx) error { r.table.Put(tx, key, &intent{peer}); return nil }); err != nil {
		t.Fatal(err)
	}
}

func (r *rig) owes(key string) (owed bool) {
	synctest.Wait()
	r.View(func(st store.Reader) { owed = r.table.Get(st, key) != nil })
	return owed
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
		r.owe(t, "a", "peer")
		r.stop()
		r = start(t, disk, reach)
		defer r.stop()
		time.Sleep(10 * time.Minute)
		if n := attempts.Load(); !r.owes("a") || n < 120 || n > 170 {
			t.Fatalf("%d attempts in ten minutes", n)
		}
		up.Store(true)
		if time.Sleep(5 * time.Second); r.owes("a") {
			t.Error("still owed 5 s after the peer came back")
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
			r.owe(t, fmt.Sprint(i), "silent")
		}
		if r.owe(t, "a", "quick"); r.owes("a") || !r.owes("0") {
			t.Error("only the silent peer's errands should be left")
		}
	})
}
