package mcserver

import (
	"sync"
	"time"
)

const (
	// promptSize is the largest document that is never held back: some 150 members.
	promptSize = 32 << 10
	// pacedBytes is what the NOTIFYs of one larger document get in a second.
	pacedBytes = 128 << 20
	// renderCopies is the cost of rendering, in copies that could be sent for it.
	renderCopies = 4
	maxRest      = time.Second
)

// pace says when a document is to be rendered again.
//
// Each NOTIFY has the whole document, so one for each member who joins would
// cost the square of a group's size. After a large document there is a rest in
// proportion to its cost, during which changes merge unless one is urgent.
type pace struct {
	wake func() // the watchers

	mu                     sync.Mutex
	watchers               int
	stale, urgent, resting bool
}

func (p *pace) init(wake func()) { p.wake, p.stale = wake, true }

func (p *pace) join(watchers int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watchers += watchers
}

func (p *pace) due() bool { return p.stale && (p.urgent || !p.resting) }

// outdate notes a change. If a document was due already, no watcher has come for it yet.
func (p *pace) outdate(urgent bool) {
	p.mu.Lock()
	was := p.due()
	p.stale, p.urgent = true, p.urgent || urgent
	is := p.due()
	p.mu.Unlock()
	if is && !was {
		p.wake()
	}
}

// take reports whether the caller is to render. current asks for that even during a rest.
func (p *pace) take(current bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	render := p.due() || current && p.stale
	if render {
		p.stale, p.urgent = false, false
	}
	return render
}

// rest follows the rendering of a document. Its end wakes the watchers whether
// or not anything is stale, since one of them may have taken a change early.
func (p *pace) rest(size int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if size <= promptSize || p.resting {
		return
	}
	p.resting = true
	cost := float64(size) * float64(p.watchers+renderCopies) / pacedBytes
	time.AfterFunc(time.Duration(min(cost, maxRest.Seconds())*float64(time.Second)), func() {
		p.mu.Lock()
		p.resting = false
		p.mu.Unlock()
		p.wake()
	})
}
