package transport

import (
	"bytes"
	"net"
	"time"
)

const (
	// maxBacklog bounds the bytes queued for one connection.
	maxBacklog = 128 << 20
	// queuedCost is the memory that a queued message uses besides its bytes. It matters in a flood of keep-alives.
	queuedCost = 64
	// writeSize is how much one write carries. A peer that takes this much within messageTimeout is reading.
	writeSize = 64 << 10
)

// send queues the data. It refuses data for which there is no room, and leaves the connection open.
func (c *conn) send(data []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch after := c.backlog.bytes + len(data); {
	case c.ending:
		return ErrGone
	case c.backlog.bytes > maxBacklog:
		return ErrCongested
	case after > window && c.budget.excess() > 0 && !bytes.HasPrefix(data, []byte("SIP/2.0 ")):
		return ErrCongested // nobody would repeat a response, so Sweep bounds those
	case after > window && !c.limited:
		c.limited = true
		limitUnsent(c.socket, window)
	}
	c.queue = append(c.queue, data)
	c.addBuffered(&c.backlog, len(data)+queuedCost)
	c.startWriter()
	return nil
}

// startWriter starts the writer, unless it runs. c.mu is held.
func (c *conn) startWriter() {
	if !c.writing {
		c.writing = true
		c.writer.Go(c.write)
	}
}

// write empties the queue, and fills it again from the paced requests.
func (c *conn) write() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if len(c.queue) > 0 {
			c.writeSome()
			continue
		}
		resume := c.nextTurn()
		if resume == nil {
			c.queue, c.writing = nil, false
			return
		}
		c.mu.Unlock()
		resume()
		c.mu.Lock()
	}
}

// writeSome writes about writeSize bytes from the start of the queue. It releases c.mu meanwhile.
func (c *conn) writeSome() {
	var batch net.Buffers
	size := 0
	if first := c.queue[0]; len(first) > writeSize {
		batch, c.queue[0], size = net.Buffers{first[:writeSize]}, first[writeSize:], writeSize
	} else {
		count := 0
		for ; count < len(c.queue) && size+len(c.queue[count]) <= writeSize; count++ {
			size += len(c.queue[count]) + queuedCost
		}
		batch, c.queue = c.queue[:count], c.queue[count:]
	}
	if !c.ending {
		_ = c.socket.SetWriteDeadline(time.Now().Add(messageTimeout))
	}
	c.mu.Unlock()
	_, err := batch.WriteTo(c.socket)
	c.mu.Lock()
	c.addBuffered(&c.backlog, -size)
	if c.backlog.since = time.Now(); err != nil {
		c.end(0)
		c.addBuffered(&c.backlog, -c.backlog.bytes)
		c.queue = nil
	}
}
