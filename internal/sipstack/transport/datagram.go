package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

const (
	// batchSize is how many datagrams one system call moves, where it can move several.
	batchSize = 32
	// maxOutbox is the queue at which a sender does the writing itself, and so slows down.
	maxOutbox = 512
	// floodAfter distinguishes a flood from a burst: in a flood, the socket's buffer stays half full for this long.
	floodAfter = 50 * time.Millisecond
	// lagDuration is how long the reader counts as lagging after it has caught up.
	lagDuration = 500 * time.Millisecond
)

type datagram struct {
	data   []byte
	peer   netip.AddrPort
	source netip.Addr // the zero value leaves the choice to the routing table
}

// outbox holds the datagrams that wait to be written, in order. With one writer goroutine, all the
// messages that a commit causes leave in a few system calls, and the committing goroutine makes none.
type outbox struct {
	wake chan struct{}

	mu     sync.Mutex
	queue  []datagram
	closed bool

	writing sync.Mutex
	spare   []datagram
}

func (l *Layer) readDatagrams() {
	var since time.Time
	for {
		eighths, err := l.batches.read(l.receiveDatagram)
		halfFull := eighths >= 4
		if eighths >= 1 {
			l.lagged.Store(new(time.Now()))
		}
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case !halfFull:
			since = time.Time{}
		case since.IsZero():
			since = time.Now()
		}
		l.flooded.Store(halfFull && time.Since(since) >= floodAfter)
	}
}

// Lagging reports that unread datagrams are piling up, as when other work starves the reader of CPU.
func (l *Layer) Lagging() bool {
	last := l.lagged.Load()
	return last != nil && time.Since(*last) <= lagDuration
}

func (l *Layer) receiveDatagram(data []byte, source netip.AddrPort, local netip.Addr) {
	flow := Flow{Node: l.node, Remote: unmapped(source), Local: local}
	defer l.recoverPanic(flow)
	if answer := keepAliveAnswer(data, flow.Remote); answer != nil {
		_ = l.enqueue(datagram{answer, flow.Remote, local})
		return
	}
	if l.trace(false, flow, data); l.config.Shed(data, flow, l.flooded.Load()) {
		return
	}
	m := sipmsg.Parse(data)
	if m == nil {
		l.config.Log.Debug().Stringer("source", flow).Msg("dropped a datagram that is not SIP")
		return
	}
	if len(data) > l.config.MaxMessage {
		m.Defect = l.tooLarge()
	}
	l.config.Deliver(m, flow)
}

func (l *Layer) sendDatagram(flow Flow, data []byte) error {
	if len(data) > MaxDatagram {
		return fmt.Errorf("%w for UDP: %d bytes", ErrTooLarge, len(data))
	}
	l.trace(true, flow, data)
	return l.enqueue(datagram{data, flow.Remote, flow.Local})
}

func (l *Layer) enqueue(d datagram) error {
	o := &l.outbox
	o.mu.Lock()
	if o.closed {
		o.mu.Unlock()
		return net.ErrClosed
	}
	o.queue = append(o.queue, d)
	queued := len(o.queue)
	if queued == 1 {
		select {
		case o.wake <- struct{}{}:
		default:
		}
	}
	o.mu.Unlock()
	if queued >= maxOutbox {
		l.flush()
	}
	return nil
}

func (l *Layer) writeDatagrams() {
	for range l.outbox.wake {
		l.flush()
	}
}

func (l *Layer) flush() {
	o := &l.outbox
	o.writing.Lock()
	defer o.writing.Unlock()
	o.mu.Lock()
	queue := o.queue
	o.queue = o.spare[:0]
	o.mu.Unlock()
	for rest := queue; len(rest) > 0; {
		written, err := l.batches.write(rest)
		if err != nil && rest[0].source.IsValid() { // this host may no longer have that address
			rest[0].source, written = netip.Addr{}, 0
		} else if err != nil {
			l.config.Unsent(rest[0].data, err)
			written = 1
		}
		rest = rest[written:]
	}
	clear(queue)
	o.spare = queue
}

// closeOutbox writes what is queued, and refuses further datagrams.
func (l *Layer) closeOutbox() {
	o := &l.outbox
	o.mu.Lock()
	if !o.closed {
		o.closed = true
		close(o.wake)
	}
	o.mu.Unlock()
	l.flush()
}
