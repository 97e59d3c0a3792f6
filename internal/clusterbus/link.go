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
	// maxQueued bounds the bytes that are queued for one node, and so also the size of a frame.
	maxQueued = 64 << 20
	// maxUnauthenticated bounds the connections that have not yet proved that they have the key.
	maxUnauthenticated = 64
	redialAfter        = 250 * time.Millisecond
	coalesceDelay      = 10 * time.Millisecond
)

// linkWriter is the writing end of a link.
type linkWriter struct {
	address store.Address
	wake    chan struct{}
	later   *time.Timer // signals wake

	mu    sync.Mutex
	queue []byte
}

func (w *linkWriter) add(kind Kind, frame []byte, urgent bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case len(w.queue)+len(frame) > maxQueued:
		return false
	case urgent:
		signal(w.wake)
	case len(w.queue) == 0:
		w.later.Reset(coalesceDelay)
	}
	w.queue = append(binary.BigEndian.AppendUint32(append(w.queue, byte(kind)), uint32(len(frame))), frame...)
	return true
}

func (w *linkWriter) dequeue() (queue []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	queue, w.queue = w.queue, nil
	return queue
}

// maintainLink dials a node for as long as it is listed. A link that works outlives the
// listing, since an outage of the database costs every node its lease.
func (b *Bus) maintainLink(name Name, redial <-chan struct{}) {
	for failures := 0; b.ctx.Err() == nil; {
		b.mu.Lock()
		address, listed := b.listed[name]
		if !listed {
			delete(b.dialing, name)
			b.mu.Unlock()
			return
		}
		b.mu.Unlock()
		ctx, cancel := context.WithTimeout(b.ctx, b.config.Silence)
		conn, err := (&tls.Dialer{Config: b.tls}).DialContext(ctx, "tcp", address.Mesh)
		cancel()
		if failures++; err == nil {
			failures = 0
			b.write(conn.(*tls.Conn), name, address)
		} else if failures == int(2*b.config.Silence/redialAfter) { // a dead node is unlisted sooner
			b.config.Log.Warn().Err(err).Str("address", address.Mesh).
				Msg("a live node cannot be reached: open its cluster.listen to the other nodes")
		}
		select {
		case <-b.ctx.Done():
		case <-redial:
		case <-time.After(redialAfter):
		}
	}
}

func (b *Bus) write(conn *tls.Conn, to Name, address store.Address) {
	ctx, cancel := context.WithCancel(b.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { conn.NetConn().Close() })
	b.workers.Go(func() {
		_, _ = io.Copy(io.Discard, conn) // the other node never writes, so this waits for the close
		cancel()
	})
	w := &linkWriter{address: address, wake: make(chan struct{}, 1)}
	w.queue = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(b.name)), uint32(to))
	w.later = time.AfterFunc(0, func() { signal(w.wake) })
	b.mu.Lock()
	b.out[to] = w
	b.mu.Unlock()
	b.up(to)
	heartbeats := time.NewTicker(b.config.Silence / 8)
	defer heartbeats.Stop()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-heartbeats.C:
			w.add(heartbeat, nil, true)
		case <-w.wake:
			_ = conn.SetWriteDeadline(time.Now().Add(b.config.Silence))
			if _, err := conn.Write(w.dequeue()); err != nil {
				cancel()
			}
		}
	}
	b.mu.Lock()
	delete(b.out, to)
	b.mu.Unlock()
}

// linkReader is the reading end of a link.
type linkReader struct {
	socket net.Conn
	ended  chan struct{}
}

func (b *Bus) accept() {
	unauthenticated := make(chan struct{}, maxUnauthenticated)
	for {
		socket, err := b.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as "too many open files", which is temporary
			time.Sleep(redialAfter)
			continue
		}
		unauthenticated <- struct{}{}
		b.workers.Go(func() {
			defer socket.Close()
			defer context.AfterFunc(b.ctx, func() { socket.Close() })()
			_ = socket.SetDeadline(time.Now().Add(b.config.Silence))
			stream := bufio.NewReader(tls.Server(socket, b.tls))
			var ends struct{ From, To Name }
			err := binary.Read(stream, binary.BigEndian, &ends)
			if <-unauthenticated; err == nil && ends.To == b.name {
				b.read(socket, stream, ends.From)
			}
		})
	}
}

// read delivers the frames of a node's link, after closing any earlier link from that node.
func (b *Bus) read(socket net.Conn, stream io.Reader, from Name) {
	own := &linkReader{socket, make(chan struct{})}
	defer close(own.ended)
	b.mu.Lock()
	earlier := b.in[from]
	b.in[from] = own
	signal(b.dialing[from])
	b.mu.Unlock()
	if earlier != nil {
		earlier.socket.Close()
		<-earlier.ended
	}
	for lastRead := time.Now(); ; {
		deadline := lastRead.Add(b.config.Silence)
		_ = socket.SetReadDeadline(deadline)
		kind, frame, err := readFrame(stream)
		// After a pause of this process, a read can succeed though its deadline has passed.
		if lastRead = time.Now(); err != nil || lastRead.After(deadline) {
			break
		}
		if kind < kinds && b.handlers[kind] != nil {
			b.handlers[kind](from, frame)
		}
	}
	b.down(from)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.in[from] == own {
		delete(b.in, from)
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
