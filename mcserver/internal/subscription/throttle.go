package subscription

import (
	"sync"
	"time"
)

const (
	// unthrottledSize is the largest document that is never held back: about 150 members.
	unthrottledSize = 32 << 10
	// throttledRate is how many bytes a second the NOTIFYs of one larger document may take.
	throttledRate = 128 << 20
	// renderCost is the cost of rendering a document, as a number of copies sent.
	renderCost  = 4
	maxInterval = time.Second
)

// throttle decides when a group's document is rendered again.
//
// Each NOTIFY has the whole document, so one NOTIFY for each member who joins would cost
// the square of the group's size. A large document therefore starts a minimum interval in
// proportion to its cost. Changes during the interval merge, unless one is urgent.
type throttle struct {
	wake func() // the watchers

	mu                        sync.Mutex
	watchers                  int
	stale, urgent, inInterval bool
}

func (t *throttle) init(wake func()) { t.wake, t.stale = wake, true }

func (t *throttle) addWatchers(n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watchers += n
}

func (t *throttle) due() bool { return t.stale && (t.urgent || !t.inInterval) }

// markStale records a change. If a document was due already, the watchers have been woken for it.
func (t *throttle) markStale(urgent bool) {
	t.mu.Lock()
	was := t.due()
	t.stale, t.urgent = true, t.urgent || urgent
	is := t.due()
	t.mu.Unlock()
	if is && !was {
		t.wake()
	}
}

// shouldRender reports whether the caller must render now. current asks for that even during an interval.
func (t *throttle) shouldRender(current bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	render := t.due() || current && t.stale
	if render {
		t.stale, t.urgent = false, false
	}
	return render
}

// startInterval follows the rendering of a document. The interval's end wakes the watchers
// even if nothing is stale, since one of them may have had a change rendered early.
func (t *throttle) startInterval(size int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if size <= unthrottledSize || t.inInterval {
		return
	}
	t.inInterval = true
	seconds := float64(size) * float64(t.watchers+renderCost) / throttledRate
	time.AfterFunc(time.Duration(min(seconds, maxInterval.Seconds())*float64(time.Second)), func() {
		t.mu.Lock()
		t.inInterval = false
		t.mu.Unlock()
		t.wake()
	})
}
