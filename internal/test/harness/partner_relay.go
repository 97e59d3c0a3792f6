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

// SIPRelay forwards the SIP between two systems over TCP on loopback, and can hold
// back one message while the others pass.
type SIPRelay struct {
	t       testing.TB
	workers sync.WaitGroup
	held    ua.Queue[func()]
	mu      sync.Mutex
	wanted  func(*Message) bool
	sockets []io.Closer
	closed  bool
}

// StartRelayedPartners is StartPartners with a SIPRelay between the two.
func StartRelayedPartners(t testing.TB, options Options) (home, partner *Server, relay *SIPRelay) {
	t.Helper()
	relay = &SIPRelay{t: t}
	t.Cleanup(relay.close)
	home = Start(t, options)
	options.Domain = PartnerDomain
	partner = prepare(t, options)
	partner.Set("partners", relay.to(home))
	check(t, partner.launch())
	home.Set("partners", relay.to(partner))
	home.Restart()
	return home, partner, relay
}

// Hold keeps back the next message that matches.
func (r *SIPRelay) Hold(match func(*Message) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.wanted = match
}

// Held waits for that message, and returns a function that delivers it.
func (r *SIPRelay) Held() (release func()) {
	r.t.Helper()
	release, ok := r.held.Take(context.Background(), func(func()) bool { return true })
	if !ok {
		r.t.Fatal("the message to hold did not come")
	}
	return release
}

// to returns the setting by which a server is reached through the relay.
func (r *SIPRelay) to(s *Server) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(r.t, err)
	r.keep(listener)
	target := s.SIP
	r.workers.Go(func() {
		for {
			from, err := listener.Accept()
			if err != nil {
				return
			}
			r.join(from, target)
		}
	})
	return fmt.Sprintf(`[{domain: %s, sip: "sip:%s;transport=tcp", xcap: %q}]`, s.Domain, listener.Addr(), s.XCAP)
}

// join leaves the far connection open when the sender dies, for what is held.
func (r *SIPRelay) join(from net.Conn, target netip.AddrPort) {
	r.keep(from)
	to, err := net.Dial("tcp", target.String())
	if err != nil {
		from.Close()
		return
	}
	r.keep(to)
	r.workers.Go(func() { r.forward(from, to) })
	r.workers.Go(func() {
		r.forward(to, from)
		from.Close()
	})
}

func (r *SIPRelay) forward(from, to net.Conn) {
	for reader := bufio.NewReader(from); ; {
		text, err := ua.ReadFramed(reader)
		if err != nil {
			return
		}
		deliver := func() { _, _ = io.WriteString(to, text) } // the receiver may have been killed
		r.mu.Lock()
		held := r.wanted != nil && strings.TrimSpace(text) != "" && r.wanted(ua.Parse(text))
		if held {
			r.wanted = nil
		}
		r.mu.Unlock()
		if held {
			r.held.Add(deliver)
		} else {
			deliver()
		}
	}
}

func (r *SIPRelay) keep(socket io.Closer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sockets = append(r.sockets, socket); r.closed {
		socket.Close()
	}
}

func (r *SIPRelay) close() {
	r.mu.Lock()
	r.closed = true
	for _, socket := range r.sockets {
		socket.Close()
	}
	r.mu.Unlock()
	r.workers.Wait()
}
