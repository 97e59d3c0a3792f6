package transport

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"
)

// budget counts the bytes buffered for all connections together.
type budget struct {
	limit int
	used  atomic.Int64
}

func (b *budget) excess() int { return int(b.used.Load()) - b.limit }

// bufferUse counts the bytes buffered for a connection in one direction: an incomplete incoming message,
// or output that the peer has not read. conn.mu guards it.
type bufferUse struct {
	bytes int
	since time.Time // when the peer last completed a message, or read some output
}

// addBuffered changes one of the connection's two counts. c.mu is held.
func (c *conn) addBuffered(h *bufferUse, bytes int) {
	if h.bytes == 0 {
		h.since = time.Now()
	}
	h.bytes += bytes
	c.budget.used.Add(int64(bytes))
}

// setUnfinished records the size of the incomplete incoming message, or 0 once it is complete.
func (c *conn) setUnfinished(size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addBuffered(&c.unfinished, size-c.unfinished.bytes)
}

// stalled returns the bytes that have been buffered since before the limit.
func (c *conn) stalled(limit time.Time) (bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range [...]bufferUse{c.unfinished, c.backlog} {
		if h.since.Before(limit) {
			bytes += h.bytes
		}
	}
	return bytes
}

// Sweep keeps all connections together within Config.MaxBuffered. It closes those with the most bytes
// that have not moved for grace. At twice the limit it also closes those that are still reading.
func (l *Layer) Sweep(grace time.Duration) {
	excess := l.budget.excess()
	if excess <= 0 {
		return
	}
	type slowConn struct {
		*conn
		bytes int
	}
	var slowConns []slowConn
	if excess > l.budget.limit {
		grace, excess = 0, excess-l.budget.limit
	}
	limit := time.Now().Add(-grace)
	l.mu.Lock()
	for _, c := range l.conns {
		if bytes := c.stalled(limit); bytes > 0 {
			slowConns = append(slowConns, slowConn{c, bytes})
		}
	}
	l.mu.Unlock()
	slices.SortFunc(slowConns, func(a, b slowConn) int { return cmp.Compare(b.bytes, a.bytes) })
	for _, h := range slowConns {
		l.warnings.Warn().Stringer("peer", h.flow).Int("bytes", h.bytes).
			Msg("closed a slow SIP connection: the buffers are full")
		h.abort()
		if excess -= h.bytes; excess <= 0 {
			return
		}
	}
}
