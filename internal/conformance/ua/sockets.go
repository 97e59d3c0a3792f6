package ua

import (
	"bufio"
	"crypto/tls"
	"io"
	"maps"
	"net"
	"net/netip"
	"time"
)

// listen binds one port for both UDP and TCP. The server tries TCP for a large
// request, and must not find another test there.
func (a *Agent) listen() (err error) {
	host := a.server.NextHop(a.Transport, "").Addr()
	for range 100 {
		var udp *net.UDPConn
		if udp, err = net.ListenUDP("udp", &net.UDPAddr{IP: host.AsSlice()}); err != nil {
			return err
		}
		a.Addr = netip.MustParseAddrPort(udp.LocalAddr().String())
		if err = a.bindTCP(); err != nil {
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

func (a *Agent) bindTCP() error {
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
			a.startReading(conn, true)
			a.mu.Unlock()
		}
	})
	return nil
}

func (a *Agent) readDatagrams() {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := a.udp.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		reply := func(text string) { _, _ = a.udp.WriteToUDPAddrPort([]byte(text), from) }
		a.receive(string(buffer[:n]), UDP, false, reply)
	}
}

// connection returns the agent's own connection, and opens it if there is none.
func (a *Agent) connection(to netip.AddrPort) (conn net.Conn, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.conns[to] != nil {
		return a.conns[to], nil
	}
	if dialer := (&net.Dialer{Timeout: Timeout}); a.tls != nil {
		conn, err = tls.DialWithDialer(dialer, "tcp", to.String(), a.tls)
	} else {
		conn, err = dialer.Dial("tcp", to.String())
	}
	if err == nil {
		a.conns[to] = conn
		a.startReading(conn, false)
	}
	return conn, err
}

// startReading reads a connection to its end. The caller holds a.mu.
func (a *Agent) startReading(conn net.Conn, accepted bool) {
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
		for text, err := ReadFramed(stream); err == nil; text, err = ReadFramed(stream) {
			a.receive(text, over, accepted, func(text string) { _, _ = io.WriteString(conn, text) })
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		conn.Close()
		maps.DeleteFunc(a.conns, func(_ netip.AddrPort, own net.Conn) bool { return own == conn })
	})
}

// ForgetConnection makes the next request to an address open a new connection, as after a restart of the server.
func (a *Agent) ForgetConnection(to netip.AddrPort) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.conns, to)
}

// HangUp ends the agent's own connection, and waits until the server has ended
// its side too. The next request opens a new one.
func (a *Agent) HangUp() {
	a.t.Helper()
	to := a.server.NextHop(a.Transport, "")
	a.mu.Lock()
	conn := a.conns[to]
	a.mu.Unlock()
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the server may have been first
		if !Eventually(func() bool { return conn.SetDeadline(time.Time{}) != nil }) {
			a.t.Fatalf("the server keeps a connection that its peer has closed")
		}
		a.ForgetConnection(to)
	}
}

// Close closes the agent's sockets, and waits for its goroutines.
func (a *Agent) Close() {
	a.mu.Lock()
	a.closed = true
	for _, socket := range a.sockets {
		socket.Close()
	}
	a.mu.Unlock()
	a.readers.Wait()
}
