package media

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// maxPacket is well above any path's MTU. A longer packet is dropped.
const maxPacket = 4096

// route is what a participant and the relay have agreed for one stream.
type route struct {
	section   int
	format    format // with the number that it wants to receive
	incoming  uint8  // the number that we have asked it to send
	direction direction
	mux       bool

	peer Peer
	to   [2]netip.AddrPort // by component
	// natted is true if the SDP named a host other than the source of the signalling. Its ports are
	// then probably wrong too, so the relay sends to the address that the participant's packets come
	// from.
	behindNAT bool
}

func (r *Relay) routeTo(s *section, peer Peer) (*route, error) {
	source := peer.Addr.WithZone("")
	to := &route{direction: s.direction, mux: s.mux, peer: peer}
	for c, named := range [2]netip.AddrPort{
		netip.AddrPortFrom(s.addr, s.port), netip.AddrPortFrom(s.rtcpAddr, s.rtcpPort),
	} {
		addr := named.Addr()
		switch {
		case addr == source || !peer.Trusted || !addr.IsValid() || addr.IsUnspecified():
			to.behindNAT = to.behindNAT || addr != source
			addr = peer.Addr
		case addr.IsMulticast():
			return nil, fmt.Errorf("the %s stream has the multicast address %s, and only unicast is relayed", s.kind, addr)
		case addr.Is4() != r.advertised(peer.Local).Is4():
			return nil, fmt.Errorf("the %s stream is at %s, which is not of the IP version of the server's %s",
				s.kind, addr, r.advertised(peer.Local))
		}
		to.to[c] = netip.AddrPortFrom(addr, named.Port())
	}
	return to, nil
}

// stream is one leg's part of a channel.
type stream struct {
	call    *Call
	leg     *Leg
	channel *channel
	sockets pair
	route   atomic.Pointer[route]             // nil while nothing is agreed
	latched [2]atomic.Pointer[netip.AddrPort] // by component: where its packets come from
}

func (s *stream) setRoute(r *route) {
	if old := s.route.Swap(r); old == nil || r == nil || old.to != r.to {
		s.latched[rtp].Store(nil)
		s.latched[rtcp].Store(nil)
	}
}

// read relays what comes to one socket, until that is closed.
func (s *stream) read(on component) {
	buffer := make([]byte, maxPacket+1)
	for {
		n, source, err := s.sockets.conns[on].ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && n <= maxPacket {
			s.receive(buffer[:n], on, netip.AddrPortFrom(source.Addr().Unmap(), source.Port()))
		}
	}
}

func (s *stream) receive(packet []byte, on component, source netip.AddrPort) {
	r := s.route.Load()
	if r == nil || len(packet) < 8 || packet[0]>>6 != 2 {
		return
	}
	number := packet[1] & 0x7f
	isControl := number >= 64 && number < 96 // RFC 5761 4
	switch {
	case !isControl && (on == rtcp || len(packet) < 12), !s.admits(r, on, source):
	case isControl:
		s.forward(packet, rtcp)
	// A packet of another type has still opened the way through a NAT (RFC 6263 4.6).
	case r.direction.sends && s.leg.maySend.Load() && (number == r.incoming || number == r.format.number):
		s.call.lastRTP.Store(int64(time.Since(s.call.start)))
		s.forward(packet, rtp)
	}
}

// admits latches on to the first source at the participant's host, and then
// accepts no other (RFC 7362 5), except the very one that its SDP names.
func (s *stream) admits(r *route, on component, source netip.AddrPort) bool {
	latched := s.latched[on].Load()
	switch {
	case latched != nil && *latched == source:
		return true
	case source.Addr() != r.to[on].Addr(), latched != nil && source != r.to[on], s.call.relay.isOwn(source, r.peer.Local):
		return false
	}
	s.latched[on].Store(new(source))
	return true
}

func (s *stream) forward(packet []byte, what component) {
	for _, other := range *s.channel.streams.Load() {
		r := other.route.Load()
		if other == s || r == nil || what == rtp && !r.direction.receives {
			continue
		}
		on := what
		if what == rtp {
			packet[1] = packet[1]&0x80 | r.format.number
		} else if r.mux {
			on = rtp
		}
		to := r.to[on]
		if latched := other.latched[on].Load(); latched != nil && r.behindNAT {
			to = *latched
		}
		_, _ = other.sockets.conns[on].WriteToUDPAddrPort(packet, to) // a failed send is ordinary packet loss
	}
}
