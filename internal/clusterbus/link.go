package clusterbus

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"mcxd/internal/store"
)

// A link opens with the names of its two ends. A frame is its kind, its length in four bytes, and its content.
const (
	frameHead = 5
	// maxQueued bounds the bytes that wait for one node, and so a frame.
	maxQueued = 64 << 20
	// maxStrangers bounds the connections that have not yet proved the key.
	maxStrangers = 64
	redialAfter  = 250 * time.Millisecond
	mentionDelay = 10 * time.Millisecond
)

// outlet is the writing end of a link.
type outlet struct {
	address store.Address
	wake    chan struct{}
	later   *time.Timer // signals wake

	mu    sync.Mutex
	queue []byte
}

func (o *outlet) add(kind Kind, frame []byte, urgent bool) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case len(o.queue)+len(frame) > maxQueued:
		return false
	case urgent:
		signal(o.wake)
	case len(o.queue) == 0:
		o.later.Reset(mentionDelay)
	}
	o.queue = append(binary.BigEndian.AppendUint32(append(o.queue, byte(kind)), uint32(len(frame))), frame...)
	return true
}

func (o *outlet) take() (queue []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	queue, o.queue = o.queue, nil
	return queue
}

// keep dials a node for as long as it is listed. A link that works outlives the
// listing, since an outage of the database costs every node its lease.
func (m *Bus) keep(name Name, hurry <-chan struct{}) {
	for failures := 0; m.ctx.Err() == nil; {
		m.mu.Lock()
		address, listed := m.listed[name]
		if !listed {
			delete(m.dialing, name)
			m.mu.Unlock()
			return
		}
		m.mu.Unlock()
		ctx, cancel := context.WithTimeout(m.ctx, m.config.Silence)
		conn, err := (&tls.Dialer{Config: m.tls}).DialContext(ctx, "tcp", address.Mesh)
		cancel()
		if failures++; err == nil {
			failures = 0
			m.write(conn.(*tls.Conn), name, address)
		} else if failures == int(2*m.config.Silence/redialAfter) { // a dead node is unlisted sooner
			m.config.Log.Warn().Err(err).Str("address", address.Mesh).Msg("a live node cannot be reached: open its cluster.listen to the other nodes")
		}
		select {
		case <-m.ctx.Done():
		case <-hurry:
		case <-time.After(redialAfter):
		}
	}
}

func (m *Bus) write(conn *tls.Conn, to Name, address store.Address) {
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.NetConn().Close() })
	m.workers.Go(func() {
		_, _ = io.Copy(io.Discard, conn) // nothing comes but the end
		cancel()
	})
	o := &outlet{address: address, wake: make(chan struct{}, 1)}
	o.queue = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(m.name)), uint32(to))
	o.later = time.AfterFunc(0, func() { signal(o.wake) })
	m.mu.Lock()
	m.out[to] = o
	m.mu.Unlock()
	m.up(to)
	beats := time.NewTicker(m.config.Silence / 8)
	defer beats.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-beats.C:
			o.add(beat, nil, true)
		case <-o.wake:
			_ = conn.SetWriteDeadline(time.Now().Add(m.config.Silence))
			if _, err := conn.Write(o.take()); err != nil {
				cancel()
			}
		}
	}
	m.mu.Lock()
	delete(m.out, to)
	m.mu.Unlock()
}

// inlet is the reading end of a link.
type inlet struct {
	socket net.Conn
	ended  chan struct{}
}

func (m *Bus) accept() {
	strangers := make(chan struct{}, maxStrangers)
	for {
		socket, err := m.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as "too many open files", which passes
			time.Sleep(redialAfter)
			continue
		}
		strangers <- struct{}{}
		m.workers.Go(func() {
			defer socket.Close()
			defer context.AfterFunc(m.ctx, func() { socket.Close() })()
			_ = socket.SetDeadline(time.Now().Add(m.config.Silence))
			stream := bufio.NewReader(tls.Server(socket, m.tls))
			var ends struct{ From, To Name }
			err := binary.Read(stream, binary.BigEndian, &ends)
			if <-strangers; err == nil && ends.To == m.name {
				m.read(socket, stream, ends.From)
			}
		})
	}
}

// read serves a node's link, once its earlier one has ended.
func (m *Bus) read(socket net.Conn, stream io.Reader, from Name) {
	own := &inlet{socket, make(chan struct{})}
	defer close(own.ended)
	m.mu.Lock()
	earlier := m.in[from]
	m.in[from] = own
	signal(m.dialing[from])
	m.mu.Unlock()
	if earlier != nil {
		earlier.socket.Close()
		<-earlier.ended
	}
	for heard := time.Now(); ; {
		deadline := heard.Add(m.config.Silence)
		_ = socket.SetReadDeadline(deadline)
		kind, frame, err := readFrame(stream)
		// After a pause of this process, a read can succeed though its deadline has passed.
		if heard = time.Now(); err != nil || heard.After(deadline) {
			break
		}
		if kind < kinds && m.handlers[kind] != nil {
			m.handlers[kind](from, frame)
		}
	}
	m.down(from)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.in[from] == own {
		delete(m.in, from)
	}
}

func readFrame(stream io.Reader) (Kind, []byte, error) {
	var head [frameHead]byte
	if _, err := io.ReadFull(stream, head[:]); err != nil {
		return 0, nil, err
	}
	length := binary.BigEndian.Uint32(head[1:])
	if length > maxQueued {
		return 0, nil, errors.New("the frame is too long")
	}
	frame := make([]byte, length)
	_, err := io.ReadFull(stream, frame)
	return Kind(head[0]), frame, err
}
