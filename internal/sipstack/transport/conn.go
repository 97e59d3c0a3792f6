package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/clusterbus"
)

const (
	// messageTimeout is how long a peer may take to send or read one message, and to begin its first. It
	// equals timer F.
	messageTimeout = 32 * time.Second
	// maxBacklog bounds the bytes queued for a peer that reads slowly.
	maxBacklog = 32 << 20
	// queuedCost is the memory that a queued message uses besides its bytes. It matters in a flood of keep-alives.
	queuedCost = 64
	// lingerTimeout is how long a closing connection gets to write what is queued.
	lingerTimeout = time.Second
)

// conn is one TCP or TLS connection. Its reader owns it; a writer runs only
// while something is queued.
type conn struct {
	socket   net.Conn
	flow     Flow
	writer   sync.WaitGroup
	buffered *atomic.Int64 // the bytes buffered for all connections

	mu                  sync.Mutex
	queue               net.Buffers
	backlog, unfinished bufferUse
	writing             bool
	ending              bool
}

func (l *Layer) accept(listener net.Listener, protocol Protocol) {
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // such as "too many open files", which is temporary
			l.config.Log.Warn().Err(err).Msg("accepting a SIP connection failed")
			time.Sleep(100 * time.Millisecond)
			continue
		}
		if protocol == TLS {
			socket = tls.Server(socket, l.config.ServerTLS)
		}
		if _, err := l.serveConn(socket, protocol); err != nil {
			l.warnings.Warn().Err(err).Stringer("source", socket.RemoteAddr()).Msg("refused a SIP connection")
		}
	}
}

// Connected returns an open connection to the address, if there is one.
func (l *Layer) Connected(protocol Protocol, remote netip.AddrPort) (Flow, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.latest[Flow{Protocol: protocol, Remote: remote}]; c != nil {
		return c.flow, true
	}
	return Flow{}, false
}

// Handshake returns the state of a TLS connection that has delivered a message, and otherwise nil.
func (l *Layer) Handshake(flow Flow) *tls.ConnectionState {
	if flow.Protocol != TLS {
		return nil
	}
	if c := l.find(flow); c != nil {
		if socket, ok := c.socket.(*tls.Conn); ok {
			return new(socket.ConnectionState())
		}
	}
	return nil
}

// Connect returns a connection to the address, and opens one if there is none.
// A TLS peer must have a certificate for host.
func (l *Layer) Connect(ctx context.Context, protocol Protocol, remote netip.AddrPort, host string) (Flow, error) {
	flow, err, _ := l.dials.Do(Flow{Protocol: protocol, Remote: remote}.String(), func() (any, error) {
		if flow, ok := l.Connected(protocol, remote); ok {
			return flow, nil
		}
		socket, err := l.dial(ctx, protocol, remote, host)
		if err != nil {
			return Flow{}, err
		}
		return l.serveConn(socket, protocol)
	})
	connected, _ := flow.(Flow)
	return connected, err
}

func (l *Layer) dial(ctx context.Context, protocol Protocol, remote netip.AddrPort, host string) (net.Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	slot, err := l.limiter.Admit(remote.Addr(), cancel) // a silent peer keeps the file open until the time-out
	if err != nil {
		return nil, err
	}
	defer slot.Release()
	dialer := &net.Dialer{}
	if local := l.Addr(TCP).Addr(); !local.IsUnspecified() && local.Is4() == remote.Addr().Is4() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0)) // peers know us by this address
	}
	if protocol == TCP {
		return dialer.DialContext(ctx, "tcp", remote.String())
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if l.config.ClientTLS != nil {
		config = l.config.ClientTLS.Clone()
	}
	config.ServerName = host
	return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", remote.String())
}

// serveConn starts to serve a connection, or closes it.
func (l *Layer) serveConn(socket net.Conn, protocol Protocol) (Flow, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return Flow{}, errors.Join(ErrGone, socket.Close())
	}
	l.lastConn++
	peer := Flow{Protocol: protocol, Remote: addrOf(socket.RemoteAddr())}
	c := &conn{socket: socket, flow: Flow{protocol, l.node, peer.Remote, l.lastConn}, buffered: &l.buffered}
	slot, err := l.limiter.Admit(peer.Remote.Addr(), c.abort)
	if err != nil {
		return Flow{}, errors.Join(err, socket.Close())
	}
	l.conns[c.flow], l.latest[peer] = c, c
	l.broadcastConn(clusterbus.Opened, c.flow)
	l.running.Go(func() {
		l.readStream(c)
		l.removeConn(c, peer)
		slot.Release()
		c.close()
		l.config.Closed(c.flow)
	})
	return c.flow, nil
}

func (l *Layer) removeConn(c *conn, peer Flow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, c.flow)
	l.broadcastConn(clusterbus.Closed, c.flow)
	if l.latest[peer] == c {
		delete(l.latest, peer)
	}
}

func (c *conn) send(data []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ending {
		return ErrGone
	}
	if c.backlog.bytes > maxBacklog {
		c.end(0)
		return fmt.Errorf("%w: the peer does not read", ErrGone)
	}
	c.queue = append(c.queue, data)
	c.addBuffered(&c.backlog, len(data)+queuedCost)
	if !c.writing {
		c.writing = true
		c.writer.Go(c.write)
	}
	return nil
}

func (c *conn) write() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.queue) > 0 {
		batch, size := c.queue, c.backlog.bytes
		c.queue, c.backlog.since = nil, time.Now()
		if !c.ending {
			_ = c.socket.SetWriteDeadline(time.Now().Add(messageTimeout))
		}
		c.mu.Unlock()
		_, err := batch.WriteTo(c.socket)
		c.mu.Lock()
		if c.addBuffered(&c.backlog, -size); err != nil {
			c.end(0)
			c.addBuffered(&c.backlog, -c.backlog.bytes)
			c.queue = nil
		}
	}
	c.writing = false
}

// setReadDeadline sets the deadline unless the connection is ending. Zero means none.
func (c *conn) setReadDeadline(deadline time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ending {
		_ = c.socket.SetReadDeadline(deadline)
	}
}

// end stops the reader, and allows the writer that much more time. c.mu is held.
func (c *conn) end(forWriting time.Duration) {
	c.ending = true
	_ = c.socket.SetReadDeadline(time.Now())
	_ = c.socket.SetWriteDeadline(time.Now().Add(forWriting))
}

func (c *conn) interrupt() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.ending {
		c.end(lingerTimeout)
	}
}

// abort ends the connection, and drops what is queued.
func (c *conn) abort() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.end(0)
}

func (c *conn) close() {
	c.setUnfinished(0)
	c.interrupt()
	c.writer.Wait()
	_ = c.socket.Close()
}
