package harness

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	mishapChance = 0.1
	longestDelay = 150 * time.Millisecond
)

// Mishaps counts what befell the datagrams of one direction.
type Mishaps struct{ Lost, Doubled, Delayed atomic.Int64 }

// Network is a bad path between agents and a server. It loses a tenth of the
// datagrams, repeats a tenth later, and lets others overtake a tenth.
type Network struct {
	Seed                 uint64
	ToServer, FromServer Mishaps

	relays uint64
}

// NewAgent opens a UDP agent whose only address, as the server sees it, is that of a relay.
func (n *Network) NewAgent(s *Server) *Agent {
	s.t.Helper()
	agent, relay := s.NewAgent(UDP), s.newRelay()
	n.relays++
	random, own, server := rand.New(rand.NewPCG(n.Seed, n.relays)), agent.Addr, s.SIP
	relay.readers.Go(func() { n.relay(relay.udp, random, own, server) })
	distant := *s
	distant.SIP = relay.Addr
	agent.server, agent.Addr = &distant, relay.Addr
	return agent
}

func (n *Network) relay(socket *net.UDPConn, random *rand.Rand, agent, server netip.AddrPort) {
	var late sync.WaitGroup
	defer late.Wait()
	for buffer := make([]byte, 1<<16); ; {
		size, from, err := socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		datagram, to, mishaps := bytes.Clone(buffer[:size]), agent, &n.FromServer
		if from == agent {
			to, mishaps = server, &n.ToServer
		}
		send := func() { _, _ = socket.WriteToUDPAddrPort(datagram, to) }
		delay := time.Duration(random.Int64N(int64(longestDelay)))
		sendLate := func() { time.Sleep(delay); send() }
		switch fate := random.Float64(); {
		case fate < mishapChance:
			mishaps.Lost.Add(1)
		case fate < 2*mishapChance:
			mishaps.Doubled.Add(1)
			send()
			late.Go(sendLate)
		case fate < 3*mishapChance:
			mishaps.Delayed.Add(1)
			late.Go(sendLate)
		default:
			send()
		}
	}
}

// newRelay gives an agent whose socket nobody reads, and which keeps the TCP port from other tests.
func (s *Server) newRelay() *Agent {
	s.t.Helper()
	relay := s.NewAgent(UDP)
	check(s.t, relay.udp.SetReadDeadline(time.Now()))
	relay.readers.Wait()
	check(s.t, relay.udp.SetReadDeadline(time.Time{}))
	return relay
}

// WithLateResponses gives a UDP address for one client at a time, by which the
// server's requests overtake its responses.
func (s *Server) WithLateResponses() netip.AddrPort {
	s.t.Helper()
	relay, server := s.newRelay(), s.SIP
	relay.readers.Go(func() {
		var client netip.AddrPort
		for buffer := make([]byte, 1<<16); ; {
			size, from, err := relay.udp.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			datagram, to, delay := bytes.Clone(buffer[:size]), client, time.Duration(0)
			if from != server {
				client, to = from, server
			} else if bytes.HasPrefix(datagram, []byte("SIP/2.0")) {
				delay = longestDelay
			}
			relay.readers.Go(func() {
				time.Sleep(delay)
				_, _ = relay.udp.WriteToUDPAddrPort(datagram, to)
			})
		}
	})
	return relay.Addr
}
