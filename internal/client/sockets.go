package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/sipstack/sipmsg"
)

// Transport is a SIP transport protocol, named as in a Via header.
type Transport string

// The transports.
const (
	UDP Transport = "UDP"
	TCP Transport = "TCP"
	TLS Transport = "TLS"
)

// maxSources bounds the UDP source addresses, each of which sipgo keeps until the socket closes.
const maxSources = 1024

// nextHop is where the client sends every request.
type nextHop struct {
	transport Transport
	host      string // as configured, for the check of a TLS certificate
	addr      netip.AddrPort
}

func (h nextHop) String() string { return string(h.transport) + " " + h.addr.String() }

// resolve returns the server's address, and the local address that has a route to it. It sends nothing there.
func resolve(server string, transport Transport) (hop nextHop, local netip.Addr, err error) {
	target, err := sipmsg.ParseHostPort(server)
	if err != nil {
		return hop, local, fmt.Errorf("the server's address %q is not a host and a port such as 127.0.0.1:5060", server)
	}
	port := cmp.Or(int(target.Port), sip.DefaultPort(string(transport)))
	remote, err := net.ResolveUDPAddr("udp", net.JoinHostPort(target.Host, strconv.Itoa(port)))
	if err != nil {
		return hop, local, fmt.Errorf("cannot reach %s: %w", server, err)
	}
	probe, err := net.DialUDP("udp", nil, remote)
	if err != nil {
		return hop, local, fmt.Errorf("cannot reach %s: %w", server, err)
	}
	defer probe.Close()
	return nextHop{transport, target.Host, addrPort(probe.RemoteAddr())}, addrPort(probe.LocalAddr()).Addr(), nil
}

func addrPort(addr net.Addr) netip.AddrPort {
	parsed, _ := netip.ParseAddrPort(addr.String()) // A socket's address is always valid.
	return parsed
}

func (h nextHop) dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	if h.transport == TCP {
		return new(net.Dialer).DialContext(ctx, "tcp", h.addr.String())
	}
	config = cmp.Or(config, &tls.Config{MinVersion: tls.VersionTLS12}).Clone()
	config.ServerName = cmp.Or(config.ServerName, h.host)
	return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", h.addr.String())
}

// listen opens one free port for both UDP and TCP, because a server sends a
// large request to a UDP contact over TCP (RFC 3261 18.1.1).
func listen(local netip.Addr) (*net.UDPConn, net.Listener, error) {
	for attempt := 0; ; attempt++ {
		tcp, err := net.Listen("tcp", netip.AddrPortFrom(local, 0).String())
		if err != nil {
			return nil, nil, err
		}
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addrPort(tcp.Addr())))
		if err == nil {
			_ = udp.SetReadBuffer(4 << 20) // A smaller buffer only costs retransmissions.
			return udp, tcp, nil
		}
		_ = tcp.Close()
		if attempt == 20 || !errors.Is(err, syscall.EADDRINUSE) {
			return nil, nil, err
		}
	}
}

// tracer receives each message as it is on the wire.
type tracer func(sent bool, message []byte)

// udpSocket is the UDP socket as sipgo uses it.
type udpSocket struct {
	net.PacketConn
	trace   tracer // nil for none
	server  netip.AddrPort
	sources map[netip.AddrPort]bool
	// reading is called at each read. sipgo can send from the socket only once it has begun to read.
	reading func()
}

func (s *udpSocket) ReadFrom(buffer []byte) (int, net.Addr, error) {
	s.reading()
	for {
		n, from, err := s.PacketConn.ReadFrom(buffer)
		if err != nil {
			return 0, nil, err
		}
		if source := addrPort(from); source == s.server || s.sources[source] || len(s.sources) < maxSources {
			s.sources[source] = true
			if s.trace != nil {
				s.trace(false, buffer[:n])
			}
			return n, from, nil
		}
	}
}

func (s *udpSocket) WriteTo(message []byte, to net.Addr) (int, error) {
	if s.trace != nil {
		s.trace(true, message)
	}
	return s.PacketConn.WriteTo(message, to)
}

var (
	errServerClosed = errors.New("the server has closed the connection")
	errUnparsable   = fmt.Errorf("the server sent a message that is malformed or over %d MB, which ends the connection",
		maxMessage>>20)
)

// connection is a TCP or TLS connection as sipgo uses it. sipgo reports neither
// the end of a connection nor the bytes of one user agent's messages.
type connection struct {
	net.Conn
	trace  tracer            // nil for none
	framer *sip.ParserStream // finds the ends of received messages, for trace
	unread []byte            // the part of a message that framer has seen

	failed  atomic.Bool // a read or a write has failed
	closing sync.Once
	closed  func(reason error)
}

func (c *connection) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	if n == 0 {
		if err != nil {
			c.failed.Store(true)
		}
		return 0, err
	}
	if c.trace != nil {
		c.traceReceived(buffer[:n])
	}
	// TLS can return its last bytes together with EOF, and sipgo would drop them. The next read repeats the error.
	return n, nil //nolint:nilerr // See above.
}

// traceReceived traces whole messages, because a secret that is split between two reads could not be masked.
func (c *connection) traceReceived(data []byte) {
	c.unread = append(c.unread, data...)
	_, _ = c.framer.Write(data) // It only appends to a buffer.
	for {
		_, size, err := c.framer.ParseNext()
		if err != nil {
			if !errors.Is(err, io.ErrUnexpectedEOF) { // sipgo is about to close the connection
				c.trace(false, c.unread)
			}
			return
		}
		c.trace(false, c.unread[:size])
		c.unread = c.unread[size:]
	}
}

// Write closes the connection after a failure, since sipgo would go on using it after half a message.
func (c *connection) Write(message []byte) (int, error) {
	if c.trace != nil {
		c.trace(true, message)
	}
	n, err := c.Conn.Write(message)
	if err != nil {
		c.failed.Store(true)
		_ = c.Conn.Close()
	}
	return n, err
}

func (c *connection) Close() (err error) {
	c.closing.Do(func() {
		if c.failed.Load() {
			_ = c.Conn.Close() // It may be closed already.
			c.closed(errServerClosed)
			return
		}
		// While the user agent is open, sipgo closes a working connection only when it cannot parse the stream.
		err = c.Conn.Close()
		c.closed(errUnparsable)
	})
	return err
}

// singleListener accepts one connection that is already open. A listener is sipgo's only way to adopt one.
type singleListener struct {
	conn     net.Conn
	accepted bool
}

func (l *singleListener) Accept() (net.Conn, error) {
	if l.accepted {
		return nil, net.ErrClosed
	}
	l.accepted = true
	return l.conn, nil
}

func (l *singleListener) Addr() net.Addr { return l.conn.LocalAddr() }
func (l *singleListener) Close() error   { return nil }
