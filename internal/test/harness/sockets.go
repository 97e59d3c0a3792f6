package harness

import (
	"bufio"
	"crypto/tls"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"time"

	"mcxd/internal/test/testenv"
)

func needIPv6(t testing.TB) {
	t.Helper()
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		testenv.Missing(t, "IPv6 on loopback")
	}
	probe.Close()
}

// listen takes one port for both UDP and TCP. The server tries TCP for a large
// request, and must not find another test there.
func (a *Agent) listen() (err error) {
	for range 100 {
		var udp *net.UDPConn
		if udp, err = net.ListenUDP("udp", &net.UDPAddr{IP: a.server.SIP.Addr().AsSlice()}); err != nil {
			return err
		}
		a.Addr = netip.MustParseAddrPort(udp.LocalAddr().String())
		if err = a.takeTCP(); err != nil {
			udp.Close()
			continue
		}
		a.mu.Lock() // the listener is already accepting
		a.sockets = append(a.sockets, udp)
		a.mu.Unlock()
		if a.Transport == UDP || a.Transport == UDPAndTCP {
			a.udp = udp
			a.readers.Go(a.readDatagrams)
		}
		break
	}
	return err
}

func (a *Agent) takeTCP() error {
	if a.Transport == UDP {
		socket, err := bindOnly(a.Addr)
		if err == nil {
			a.sockets = append(a.sockets, socket)
		}
		return err
	}
	listener, err := net.Listen("tcp", a.Addr.String())
	if err != nil {
		return err
	}
	if a.tls != nil {
		listener = tls.NewListener(listener, a.tls)
	}
	a.sockets = append(a.sockets, listener)
	a.readers.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			a.mu.Lock()
			a.adopt(conn, true)
			a.mu.Unlock()
		}
	})
	return nil
}

// bindOnly holds a TCP port without listening, so that connections to it are refused.
func bindOnly(at netip.AddrPort) (io.Closer, error) {
	family, address := syscall.AF_INET6, syscall.Sockaddr(&syscall.SockaddrInet6{Port: int(at.Port()), Addr: at.Addr().As16()})
	if at.Addr().Is4() {
		family, address = syscall.AF_INET, &syscall.SockaddrInet4{Port: int(at.Port()), Addr: at.Addr().As4()}
	}
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	syscall.CloseOnExec(fd)
	if err := syscall.Bind(fd, address); err != nil {
		syscall.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), at.String()), nil
}

func (a *Agent) readDatagrams() {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := a.udp.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		a.receive(string(buffer[:n]), UDP, false, func(text string) { _, _ = a.udp.WriteToUDPAddrPort([]byte(text), from) })
	}
}

// connection gives the agent's own connection, and opens it if there is none.
func (a *Agent) connection(to *Server) (conn net.Conn, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.conns[to] != nil {
		return a.conns[to], nil
	}
	if dialer := (&net.Dialer{Timeout: Patience}); a.tls != nil {
		conn, err = tls.DialWithDialer(dialer, "tcp", to.SIPS.String(), a.tls)
	} else {
		conn, err = dialer.Dial("tcp", to.SIP.String())
	}
	if err == nil {
		a.conns[to] = conn
		a.adopt(conn, false)
	}
	return conn, err
}

// adopt reads a connection to its end. The caller holds a.mu.
func (a *Agent) adopt(conn net.Conn, accepted bool) {
	if a.closed {
		conn.Close()
		return
	}
	over := TCP
	if a.tls != nil {
		over = TLS
	}
	a.sockets = append(a.sockets, conn)
	a.readers.Go(func() {
		stream := bufio.NewReader(conn)
		for text, err := readFramed(stream); err == nil; text, err = readFramed(stream) {
			a.receive(text, over, accepted, func(text string) { _, _ = io.WriteString(conn, text) })
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		conn.Close()
		maps.DeleteFunc(a.conns, func(_ *Server, own net.Conn) bool { return own == conn })
	})
}

func (a *Agent) forgetConnection(to *Server) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.conns, to)
}

// HangUp ends the agent's own connection, and waits until the server has ended
// its side too. The next request opens a new one.
func (a *Agent) HangUp() {
	a.t.Helper()
	a.mu.Lock()
	conn := a.conns[a.server]
	a.mu.Unlock()
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the server may have been first
		if !Eventually(func() bool { return conn.SetDeadline(time.Time{}) != nil }) {
			a.t.Fatalf("the server keeps a connection that its peer has closed")
		}
		a.forgetConnection(a.server)
	}
}

func (a *Agent) close() {
	a.mu.Lock()
	a.closed = true
	for _, socket := range a.sockets {
		socket.Close()
	}
	a.mu.Unlock()
	a.readers.Wait()
}
