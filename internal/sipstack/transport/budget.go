package transport

import (
	"cmp"
	"slices"
	"time"
)

// bufferUse is the bytes that wait for a peer in one direction: the part of a
// message that it has sent, or what it has yet to read. conn.mu guards it.
type bufferUse struct {
	bytes int
	since time.Time // of the last time that the peer had caught up
}

// addBuffered changes one of the connection's holdings. c.mu is held.
func (c *conn) addBuffered(h *bufferUse, bytes int) {
	if h.bytes == 0 {
		h.since = time.Now()
	}
	h.bytes += bytes
	c.buffered.Add(int64(bytes))
}

// setUnfinished notes the size of the message that is coming in, or 0 once it is whole.
func (c *conn) setUnfinished(size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.addBuffered(&c.unfinished, size-c.unfinished.bytes)
}

// stalled gives the bytes that the peer has kept waiting since before the limit.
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

// Sweep keeps all connections together within Config.MaxBuffered. It ends those
// that have kept the most bytes waiting for longer than grace.
func (l *Layer) Sweep(grace time.Duration) {
	excess := int(l.buffered.Load()) - l.config.MaxBuffered
	if excess <= 0 {
		return
	}
	type slowConn struct {
		*conn
		bytes int
	}
	var slowConns []slowConn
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
		l.warnings.Warn().Stringer("peer", h.flow).Int("bytes", h.bytes).Msg("closed a slow SIP connection: the buffers are full")
		h.abort()
		if excess -= h.bytes; excess <= 0 {
			return
		}
	}
}
