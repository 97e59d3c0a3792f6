package harness

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/conformance/ua"
)

// Wire carries the SIP between two systems over TCP on loopback, and can hold
// back one message while the others pass.
type Wire struct {
	t       testing.TB
	pumps   sync.WaitGroup
	caught  ua.Queue[func()]
	mu      sync.Mutex
	wanted  func(*Message) bool
	sockets []io.Closer
	closed  bool
}

// StartWiredPartners is StartPartners with a Wire between the two.
func StartWiredPartners(t testing.TB, options Options) (home, partner *Server, wire *Wire) {
	t.Helper()
	wire = &Wire{t: t}
	t.Cleanup(wire.close)
	home = Start(t, options)
	options.Domain = PartnerDomain
	partner = prepare(t, options)
	partner.Set("partners", wire.to(home))
	check(t, partner.launch())
	home.Set("partners", wire.to(partner))
	home.Restart()
	return home, partner, wire
}

// Hold keeps back the next message that matches.
func (w *Wire) Hold(match func(*Message) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.wanted = match
}

// Held waits for that message, and gives what delivers it after all.
func (w *Wire) Held() (release func()) {
	w.t.Helper()
	release, ok := w.caught.Take(context.Background(), func(func()) bool { return true })
	if !ok {
		w.t.Fatal("the message to hold did not come")
	}
	return release
}

// to gives the setting by which a server is reached through the wire.
func (w *Wire) to(s *Server) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(w.t, err)
	w.keep(listener)
	target := s.SIP
	w.pumps.Go(func() {
		for {
			from, err := listener.Accept()
			if err != nil {
				return
			}
			w.join(from, target)
		}
	})
	return fmt.Sprintf(`[{domain: %s, sip: "sip:%s;transport=tcp", xcap: %q}]`, s.Domain, listener.Addr(), s.XCAP)
}

// join leaves the far connection open when the sender dies, for what is held.
func (w *Wire) join(from net.Conn, target netip.AddrPort) {
	w.keep(from)
	to, err := net.Dial("tcp", target.String())
	if err != nil {
		from.Close()
		return
	}
	w.keep(to)
	w.pumps.Go(func() { w.pump(from, to) })
	w.pumps.Go(func() {
		w.pump(to, from)
		from.Close()
	})
}

func (w *Wire) pump(from, to net.Conn) {
	for reader := bufio.NewReader(from); ; {
		text, err := ua.ReadFramed(reader)
		if err != nil {
			return
		}
		deliver := func() { _, _ = io.WriteString(to, text) } // the receiver may have been killed
		w.mu.Lock()
		held := w.wanted != nil && strings.TrimSpace(text) != "" && w.wanted(ua.Parse(text))
		if held {
			w.wanted = nil
		}
		w.mu.Unlock()
		if held {
			w.caught.Add(deliver)
		} else {
			deliver()
		}
	}
}

func (w *Wire) keep(socket io.Closer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.sockets = append(w.sockets, socket); w.closed {
		socket.Close()
	}
}

func (w *Wire) close() {
	w.mu.Lock()
	w.closed = true
	for _, socket := range w.sockets {
		socket.Close()
	}
	w.mu.Unlock()
	w.pumps.Wait()
}
