package sip

import (
	"sync"
	"time"
)

// These are in T1.
const (
	// longStall is a pause of the process after which senders may have turned to another node.
	longStall = 6
	// stallBacklog is the time to read what has piled up in the sockets meanwhile.
	stallBacklog = 1
)

// stallDetector notices that the process was paused. A request that arrived before or during the pause
// may since have been served by another node and followed by later requests, which serving it again
// would undo.
type stallDetector struct {
	t1 time.Duration

	mu             sync.Mutex
	lastRun, until time.Time
}

// observe records that the process is running, and must be called more often than longStall. It returns
// the time before which received requests are too old.
func (p *stallDetector) observe(now time.Time) time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.lastRun.IsZero() && now.Sub(p.lastRun) > longStall*p.t1 {
		p.until = now.Add(stallBacklog * p.t1)
	}
	if now.After(p.lastRun) {
		p.lastRun = now
	}
	return p.until
}

func (r *Request) checkStall() error {
	if c := &r.server.cluster; c.bus == nil || !r.received.Before(c.stalls.observe(time.Now())) {
		return nil
	}
	refusal := &Refusal{
		Status: 503, Rule: "node-stalled",
		Cause: "this node has stood still, so the request may be out of date: send it again",
	}
	return refusal.With("Retry-After", "1")
}
