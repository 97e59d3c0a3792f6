package sip

import (
	"sync"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

// fork merges the outcomes of one request that went to several devices.
type fork struct {
	mu       sync.Mutex
	waiting  int
	patience *time.Timer
	best     *sipmsg.Message
	done     func(Response, error) // nil once it is called
}

// rank orders final responses, the best lowest: 2xx, 6xx, then by class.
func rank(m *sipmsg.Message) int {
	if class := m.Status / 100; class != 6 {
		return 2 * class
	}
	return 5
}

// giveUp settles for the answers so far.
func (f *fork) giveUp() {
	f.mu.Lock()
	f.waiting = 1
	f.mu.Unlock()
	f.take(nil, errNoAnswer)
}

func (f *fork) take(response *sipmsg.Message, err error) {
	f.mu.Lock()
	if f.waiting--; response != nil && (f.best == nil || rank(response) < rank(f.best)) {
		f.best = response
	}
	best, done := f.best, f.done
	settled := f.waiting <= 0 || best != nil && best.Status < 300
	if settled {
		f.done = nil
		f.patience.Stop()
	}
	f.mu.Unlock()
	switch {
	case !settled || done == nil:
	case best == nil:
		done(Response{}, err)
	default:
		done(responseOf(best), nil)
	}
}
