package mcserver

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// paced runs a test in fake time, on a document of that size that ten watchers have just been sent.
func paced(t *testing.T, size int, test func(t *testing.T, p *pace, wakes *atomic.Int32)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var (
			p     pace
			wakes atomic.Int32
		)
		p.init(func() { wakes.Add(1) })
		if p.join(10); !p.take(false) {
			t.Fatal("the first document is not due")
		}
		p.rest(size)
		test(t, &p, &wakes)
	})
}

func TestASmallDocumentIsDueAtOnceAndOnlyOnce(t *testing.T) {
	paced(t, promptSize, func(t *testing.T, p *pace, wakes *atomic.Int32) {
		p.outdate(false)
		p.outdate(false)
		if wakes.Load() != 1 || !p.take(false) || p.take(false) || p.take(true) {
			t.Errorf("two changes did not give one document, after %d wakes", wakes.Load())
		}
	})
}

func TestChangesOfALargeDocumentMergeAndArrive(t *testing.T) {
	paced(t, 1<<30, func(t *testing.T, p *pace, wakes *atomic.Int32) {
		for range 100 {
			if p.outdate(false); wakes.Load() != 0 || p.take(false) {
				t.Fatal("a change came through during the rest")
			}
		}
		time.Sleep(maxRest)
		if synctest.Wait(); wakes.Load() != 1 || !p.take(false) {
			t.Error("the last state is not due after the longest rest")
		}
	})
}

func TestAnUrgentChangeDoesNotWait(t *testing.T) {
	paced(t, 1<<20, func(t *testing.T, p *pace, wakes *atomic.Int32) {
		p.outdate(false)
		if p.outdate(true); wakes.Load() != 1 || !p.take(false) {
			t.Error("it is not due")
		}
	})
}

func TestAChangeThatOneWatcherTookEarlyReachesTheOthers(t *testing.T) {
	paced(t, 1<<20, func(t *testing.T, p *pace, wakes *atomic.Int32) {
		if p.outdate(false); !p.take(true) {
			t.Error("a new subscriber gets an old state")
		}
		p.rest(1 << 20)
		time.Sleep(maxRest)
		if synctest.Wait(); wakes.Load() != 1 {
			t.Errorf("the others were woken %d times", wakes.Load())
		}
	})
}
