package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"mcxd/internal/clusterbus"
)

const (
	// messageTimeout is how long a peer may take to send one message, to begin its first, or to read some
	// output. It equals timer F.
	messageTimeout = 32 * time.Second
	// lingerTimeout is how long a closing connection gets to write what is queued.
	lingerTimeout = time.Second
)

// conn is one TCP or TLS connection. Its reader owns it; a writer runs only
// while something is queued.
type conn struct {
	socket       net.Conn
	flow         Flow
	writer       sync.WaitGroup
	budget       *budget
	firstMessage time.Duration // how long the peer may take to begin it
	closed       func()        // called at the end, unless it is nil

	mu                  sync.Mutex
	queue               net.Buffers
	backlog, unfinished bufferUse
	pacer               pacer
	limited             bool // limitUnsent has been called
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
		key := connKey{protocol, addrOf(socket.RemoteAddr()), Shared}
		if _, err := l.serveConn(&conn{socket: socket, firstMessage: messageTimeout}, key); err != nil {
			l.warnings.Warn().Err(err).Stringer("source", socket.RemoteAddr()).Msg("refused a SIP connection")
		}
	}
}

// connected returns an open connection for the key, if there is one.
func (l *Layer) connected(key connKey) (Flow, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.latest[key]
	if c == nil {
		return Flow{}, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.flow, !c.ending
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

// connect returns a connection for the key, and opens one if there is none.
// A TLS peer must have a certificate for host.
func (l *Layer) connect(ctx context.Context, key connKey, host string, timeout time.Duration) (Flow, error) {
	open := func(closed func()) (Flow, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		socket, err := l.dial(ctx, key.protocol, key.remote, host)
		if err != nil {
			return Flow{}, err
		}
		// Longer than timer F, so that a request that is never answered does not cost others their connection.
		return l.serveConn(&conn{socket: socket, firstMessage: 2 * messageTimeout, closed: closed}, key)
	}
	if key.use == Exclusive {
		return l.openExclusive(ctx, key.remote, open)
	}
	flow, err, _ := l.dials.Do(fmt.Sprint(key.protocol, key.remote, key.use), func() (any, error) {
		if flow, ok := l.connected(key); ok {
			return flow, nil
		}
		return open(nil)
	})
	connected, _ := flow.(Flow)
	return connected, err
}

// openExclusive waits until the address has fewer than maxExclusive such connections, and then opens one.
func (l *Layer) openExclusive(
	ctx context.Context, remote netip.AddrPort, open func(closed func()) (Flow, error),
) (Flow, error) {
	slots := make(chan struct{}, maxExclusive)
	if existing, known := l.exclusive.Add(remote, slots); known {
		slots = existing
	}
	select {
	case slots <- struct{}{}:
	case <-ctx.Done():
		return Flow{}, ctx.Err()
	case <-time.After(DialTimeout):
		return Flow{}, ErrCongested
	}
	flow, err := open(func() { <-slots })
	if err != nil {
		<-slots
	}
	return flow, err
}

// Release closes the destination's connection if that is Exclusive.
func (l *Layer) Release(d Destination) {
	if d.Use != Exclusive {
		return
	}
	if c := l.find(d.Flow); c != nil {
		c.interrupt()
	}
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
	if own := l.clientTLS.Load(); own != nil {
		config = own.Clone()
	}
	config.ServerName = host
	return (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, "tcp", remote.String())
}

// serveConn starts to serve a connection, or closes it.
func (l *Layer) serveConn(c *conn, key connKey) (Flow, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return Flow{}, errors.Join(ErrGone, c.socket.Close())
	}
	l.lastConn++
	c.flow, c.budget = Flow{Protocol: key.protocol, Node: l.node, Remote: key.remote, Conn: l.lastConn}, &l.budget
	slot, err := l.limiter.Admit(key.remote.Addr(), c.abort)
	if err != nil {
		return Flow{}, errors.Join(err, c.socket.Close())
	}
	if l.conns[c.flow] = c; key.use != Exclusive {
		l.latest[key] = c
	}
	l.broadcastConn(clusterbus.Opened, c.flow)
	l.running.Go(func() {
		l.readStream(c)
		l.removeConn(c, key)
		slot.Release()
		c.close()
		l.config.Closed(c.flow)
		if c.resumeAll(); c.closed != nil {
			c.closed()
		}
	})
	return c.flow, nil
}

func (l *Layer) removeConn(c *conn, key connKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, c.flow)
	l.broadcastConn(clusterbus.Closed, c.flow)
	if l.latest[key] == c {
		delete(l.latest, key)
	}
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
