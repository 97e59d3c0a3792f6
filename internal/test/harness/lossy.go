package harness

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/conformance/ua"
)

const (
	impairmentChance = 0.1
	// LongestDelay is the most by which a relay delays a datagram.
	LongestDelay = 150 * time.Millisecond
)

// Impairments counts the impaired datagrams of one direction.
type Impairments struct{ Lost, Doubled, Delayed atomic.Int64 }

// Network is a bad path between agents and a server. It loses a tenth of the
// datagrams, repeats a tenth later, and lets others overtake a tenth.
type Network struct {
	Seed                 uint64
	ToServer, FromServer Impairments

	relays uint64
}

// NewAgent opens a UDP agent whose only address, as the server sees it, is that of a relay.
func (n *Network) NewAgent(s *Server) *Agent {
	s.t.Helper()
	agent, relay := s.NewAgent(UDP), s.newRelay()
	n.relays++
	random, own, server := rand.New(rand.NewPCG(n.Seed, n.relays)), agent.Addr, s.SIP
	relay.readers.Go(func() { n.forward(relay.udp, random, own, server) })
	behindRelay := *s
	behindRelay.SIP = relay.addr
	agent.Use(&behindRelay)
	agent.Addr = relay.addr
	return agent
}

func (n *Network) forward(socket *net.UDPConn, random *rand.Rand, agent, server netip.AddrPort) {
	var late sync.WaitGroup
	defer late.Wait()
	for buffer := make([]byte, 1<<16); ; {
		size, from, err := socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		datagram, to, counts := bytes.Clone(buffer[:size]), agent, &n.FromServer
		if from == agent {
			to, counts = server, &n.ToServer
		}
		send := func() { _, _ = socket.WriteToUDPAddrPort(datagram, to) }
		delay := time.Duration(random.Int64N(int64(LongestDelay)))
		sendLate := func() { time.Sleep(delay); send() }
		switch draw := random.Float64(); {
		case draw < impairmentChance:
			counts.Lost.Add(1)
		case draw < 2*impairmentChance:
			counts.Doubled.Add(1)
			send()
			late.Go(sendLate)
		case draw < 3*impairmentChance:
			counts.Delayed.Add(1)
			late.Go(sendLate)
		default:
			send()
		}
	}
}

// relay is a UDP socket between a client and the server.
type relay struct {
	addr    netip.AddrPort
	udp     *net.UDPConn
	readers sync.WaitGroup
}

// newRelay opens a relay until the test ends. It also holds the TCP port, so that no other test gets it.
func (s *Server) newRelay() *relay {
	s.t.Helper()
	udp, release := ua.HoldPort(s.t, s.SIP.Addr())
	r := &relay{addr: netip.MustParseAddrPort(udp.LocalAddr().String()), udp: udp}
	s.relays = append(s.relays, func() {
		release()
		r.readers.Wait()
	})
	return r
}

// WithLateResponses returns a UDP address for one client at a time, by which the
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
				delay = LongestDelay
			}
			relay.readers.Go(func() {
				time.Sleep(delay)
				_, _ = relay.udp.WriteToUDPAddrPort(datagram, to)
			})
		}
	})
	return relay.addr
}
