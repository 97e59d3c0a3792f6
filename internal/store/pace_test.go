package store

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const syncTime = 200 * time.Microsecond

// slowDisk takes syncTime for each commit, on synctest's clock.
type slowDisk struct{ Memory }

func (d *slowDisk) commit(writes []write) error {
	time.Sleep(syncTime)
	return d.Memory.commit(writes)
}

func (f fixture) timeIncrements(t *testing.T, n int) time.Duration {
	began := time.Now()
	for range n {
		must(t, f.increment("n"))
	}
	return time.Since(began)
}

func TestPacing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, err := start(new(slowDisk), syncSpacing, processClock)
		must(t, err)
		f := newFixture(t, s)
		var syncs atomic.Int64
		f.Observe(func(Commit) { syncs.Add(1) })
		var group sync.WaitGroup
		if took := f.timeIncrements(t, 100); took != 100*syncTime {
			t.Errorf("a serial client took %v", took)
		}

		syncs.Store(0)
		for n := range 1000 {
			if n > 2 { // a burst, and then one each millisecond
				time.Sleep(time.Millisecond)
			}
			group.Go(func() {
				if took := f.timeIncrements(t, 1); took > syncSpacing+syncTime {
					t.Errorf("under load a transaction took %v", took)
				}
			})
		}
		group.Wait()
		if syncs.Load() > 260 {
			t.Errorf("a steady load of 1,000 took %d syncs", syncs.Load())
		}

		time.Sleep(syncSpacing)
		if took := f.timeIncrements(t, 1); took != syncTime {
			t.Errorf("a lone transaction took %v", took)
		}
		for range 4 {
			group.Go(func() {
				if took := f.timeIncrements(t, 1000); took > 1000*2*syncTime*11/10 {
					t.Errorf("one of four serial clients took %v", took)
				}
			})
		}
		group.Wait()
	})
}
