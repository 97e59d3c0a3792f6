package transport

import (
	"slices"
	"time"

	"golang.org/x/time/rate"
)

const (
	// window is the unwritten output of a connection at which paced requests wait. Any other message
	// therefore waits for at most this much of them, and one more.
	window = 256 << 10
	// Large datagrams go to a proxy at this rate, in bytes a second, or it would drop other users' messages.
	// By default Kamailio's socket holds about six of them, and it keeps two copies of each for 5 s in 64 MiB.
	datagramRate  = 2 << 20
	datagramBurst = 2 * MaxDatagram
)

// pacer holds the paced requests of a connection that wait for their turn. conn.mu guards it.
type pacer struct {
	small, large []func() // the small go first
	reserved     int      // the bytes of requests that are admitted, and not yet queued
}

// Pace is for a request that can wait, such as a NOTIFY. It calls send and reports true, unless the flow's
// peer has yet to read too much. The caller should then AwaitTurn, and need not keep the request meanwhile.
func (l *Layer) Pace(p *Path, flow Flow, size int, send func()) bool {
	if flow.Protocol == UDP {
		if size > MaxShared && p.Proxied() && !l.datagramLimiter(flow).AllowN(time.Now(), min(size, MaxDatagram)) {
			return false
		}
	} else if c := l.find(flow); c != nil {
		if !c.reserve(size) {
			return false
		}
		defer c.unreserve(size)
	}
	send()
	return true
}

// AwaitTurn calls resume, on another goroutine, when the flow can take a request that Pace has refused, or
// has closed. resume should send the request before it returns, without Pace, and must not wait for a peer.
func (l *Layer) AwaitTurn(flow Flow, size int, resume func()) {
	if flow.Protocol == UDP {
		time.AfterFunc(l.datagramLimiter(flow).ReserveN(time.Now(), min(size, MaxDatagram)).Delay(), resume)
	} else if c := l.find(flow); c == nil || !c.await(size, resume) {
		go resume()
	}
}

func (l *Layer) datagramLimiter(flow Flow) *rate.Limiter {
	limiter := rate.NewLimiter(datagramRate, datagramBurst)
	if existing, known := l.datagramRates.Add(flow.Remote, limiter); known {
		return existing
	}
	return limiter
}

func (c *conn) behind() bool { return !c.ending && c.backlog.bytes+c.pacer.reserved >= window }

func (c *conn) reserve(size int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.behind() || len(c.pacer.small) > 0 || size > MaxShared && len(c.pacer.large) > 0 {
		return false
	}
	c.pacer.reserved += size
	return true
}

func (c *conn) unreserve(size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pacer.reserved -= size; !c.ending && len(c.pacer.small)+len(c.pacer.large) > 0 {
		c.startWriter()
	}
}

func (c *conn) await(size int, resume func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.ending:
		return false
	case size > MaxShared:
		c.pacer.large = append(c.pacer.large, resume)
	default:
		c.pacer.small = append(c.pacer.small, resume)
	}
	c.startWriter()
	return true
}

// nextTurn removes and returns the request whose turn has come, or nil. c.mu is held.
func (c *conn) nextTurn() (resume func()) {
	waiting := &c.pacer.small
	if len(*waiting) == 0 {
		waiting = &c.pacer.large
	}
	if len(*waiting) == 0 || c.behind() {
		return nil
	}
	resume = (*waiting)[0]
	(*waiting)[0], *waiting = nil, (*waiting)[1:]
	return resume
}

// resumeAll resumes every waiting request, once the connection has closed.
func (c *conn) resumeAll() {
	c.mu.Lock()
	waiting := slices.Concat(c.pacer.small, c.pacer.large)
	c.pacer.small, c.pacer.large = nil, nil
	c.mu.Unlock()
	for _, resume := range waiting {
		resume()
	}
}
