package media

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
)

// Config is the settings of a Relay.
type Config struct {
	// Listen is the address of the ports. It may be unspecified.
	Listen netip.Addr
	// Advertise, if valid, is the address in our SDP in place of Peer.Local.
	Advertise netip.Addr
	// FirstPort and LastPort bound the ports. If they are 0, any free ones are used.
	FirstPort, LastPort uint16
}

// Relay allocates the ports of all calls.
type Relay struct {
	config Config

	mu   sync.Mutex
	held map[uint16]bool // the even port of each pair
	next int             // the pair of the range to try next, so that a freed one is reused last
}

// NewRelay makes a relay, which opens no port until a leg needs one.
func NewRelay(config Config) *Relay { return &Relay{config: config, held: map[uint16]bool{}} }

func (r *Relay) advertised(local netip.Addr) netip.Addr {
	if r.config.Advertise.IsValid() {
		return r.config.Advertise
	}
	return local
}

// component is RTP or RTCP, and the distance of its port from the even one.
type component uint8

const (
	rtp component = iota
	rtcp
)

// pair is the sockets of one stream: RTP on an even port and RTCP on the next (RFC 3550 11).
type pair struct {
	port  uint16
	conns [2]*net.UDPConn // by component
}

func (r *Relay) openPair() (p pair, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := (int(r.config.FirstPort) + 1) &^ 1
	pairs := (int(r.config.LastPort) + 1 - first) / 2
	if first == 0 {
		pairs = 64 // attempts
	}
	for range pairs {
		var port uint16
		if first != 0 {
			port, r.next = uint16(first+2*r.next), (r.next+1)%pairs
		}
		if r.held[port] {
			continue
		}
		switch p, err = r.listenPair(port); {
		case err == nil:
			r.held[p.port] = true
			return p, nil
		case !errors.Is(err, syscall.EADDRINUSE):
			return p, fmt.Errorf("a media port cannot be opened: %w", err)
		}
	}
	return p, errors.New("no pair of media ports is free: widen media.ports")
}

// listenPair opens a port, or any for 0, and the other of its pair.
func (r *Relay) listenPair(port uint16) (p pair, err error) {
	one, err := r.listen(port)
	if err != nil {
		return p, err
	}
	port = uint16(one.LocalAddr().(*net.UDPAddr).Port)
	other, err := r.listen(port ^ 1)
	if err != nil {
		return p, errors.Join(err, one.Close())
	}
	p.port, p.conns[port&1], p.conns[port&1^1] = port&^1, one, other
	return p, nil
}

func (r *Relay) listen(port uint16) (*net.UDPConn, error) {
	return net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(r.config.Listen, port)))
}

func (r *Relay) closePair(p pair) {
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.held, p.port)
}

// isOwn reports whether a packet came from the relay itself. A participant on
// our host could otherwise name our ports as its own, and make packets loop.
func (r *Relay) isOwn(source netip.AddrPort, local netip.Addr) bool {
	addr, listen := source.Addr(), r.config.Listen
	ours := addr == listen || addr == local || addr == r.config.Advertise
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.held[source.Port()&^1] {
		return false
	}
	if ours || listen.IsValid() && !listen.IsUnspecified() {
		return ours
	}
	// Only an address of this host can be bound.
	probe, err := net.ListenUDP("udp", &net.UDPAddr{IP: addr.AsSlice()})
	return err == nil && probe.Close() == nil
}
