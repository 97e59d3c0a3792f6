package subscription

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// throttled runs a test in fake time, after ten watchers have been sent a document of that size.
func throttled(t *testing.T, size int, test func(t *testing.T, p *throttle, wakes *atomic.Int32)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var (
			p     throttle
			wakes atomic.Int32
		)
		p.init(func() { wakes.Add(1) })
		if p.addWatchers(10); !p.shouldRender(false) {
			t.Fatal("the first document is not due")
		}
		p.startInterval(size)
		test(t, &p, &wakes)
	})
}

func TestASmallDocumentIsDueAtOnceAndOnlyOnce(t *testing.T) {
	throttled(t, unthrottledSize, func(t *testing.T, p *throttle, wakes *atomic.Int32) {
		p.markStale(false)
		p.markStale(false)
		if wakes.Load() != 1 || !p.shouldRender(false) || p.shouldRender(false) || p.shouldRender(true) {
			t.Errorf("two changes did not result in one document, after %d wakes", wakes.Load())
		}
	})
}

func TestChangesOfALargeDocumentMergeAndArrive(t *testing.T) {
	throttled(t, 1<<30, func(t *testing.T, p *throttle, wakes *atomic.Int32) {
		for range 100 {
			if p.markStale(false); wakes.Load() != 0 || p.shouldRender(false) {
				t.Fatal("a change came through during the interval")
			}
		}
		time.Sleep(maxInterval)
		if synctest.Wait(); wakes.Load() != 1 || !p.shouldRender(false) {
			t.Error("the last state is not due after the longest interval")
		}
	})
}

func TestAnUrgentChangeDoesNotWait(t *testing.T) {
	throttled(t, 1<<20, func(t *testing.T, p *throttle, wakes *atomic.Int32) {
		p.markStale(false)
		if p.markStale(true); wakes.Load() != 1 || !p.shouldRender(false) {
			t.Error("it is not due")
		}
	})
}

func TestAChangeThatOneWatcherGotEarlyReachesTheOthers(t *testing.T) {
	throttled(t, 1<<20, func(t *testing.T, p *throttle, wakes *atomic.Int32) {
		if p.markStale(false); !p.shouldRender(true) {
			t.Error("a new subscriber gets an old state")
		}
		p.startInterval(1 << 20)
		time.Sleep(maxInterval)
		if synctest.Wait(); wakes.Load() != 1 {
			t.Errorf("the others were woken %d times", wakes.Load())
		}
	})
}
