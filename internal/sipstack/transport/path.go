package transport

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strconv"

	"mcxd/internal/lib/networks"
	"mcxd/internal/sipstack/sipmsg"
)

// Path is how to reach a peer, according to its last request. It is stored.
type Path struct {
	Flow   Flow     `cbor:"1,keyasint"`
	Target string   `cbor:"2,keyasint"`           // the URI of its Contact
	Routes []string `cbor:"3,keyasint,omitempty"` // from Record-Route or Path, as written
	// Pinned means that the peer is behind a NAT, so only Flow reaches it.
	Pinned bool `cbor:"4,keyasint,omitempty"`
	// Relayed means that the peer at Flow is a proxy.
	Relayed bool `cbor:"5,keyasint,omitempty"`
	// Secure means that the dialog began with a sips: URI, so our Contact is one too (RFC 3261 12.1.1).
	Secure bool `cbor:"6,keyasint,omitempty"`
	// Configured means that Target is a next hop from the settings, and Flow has only its protocol.
	Configured bool `cbor:"-"`
}

// Equal reports whether two paths lead the same way to the same target.
func (p *Path) Equal(q *Path) bool {
	return p.Flow.Anywhere() == q.Flow.Anywhere() && p.Target == q.Target &&
		p.Pinned == q.Pinned && p.Relayed == q.Relayed && slices.Equal(p.Routes, q.Routes)
}

// Proxied reports whether the path leads through a proxy.
func (p *Path) Proxied() bool { return p.Relayed || len(p.Routes) > 0 }

// hop is the next server or client on a path.
type hop struct {
	protocol Protocol
	sipmsg.HostPort
}

// nextHop is where the first hop of a path listens.
type nextHop struct {
	hop
	connected bool // the path's flow is an open connection to it
}

// Trusts reports whether the flow's peer is a trusted one.
func (l *Layer) Trusts(flow Flow) bool {
	return networks.Contains(l.config.Trusted, flow.Remote.Addr())
}

// nextHop reads the path's first route, or else its target. It reports false
// if only the path's own flow will do.
//
// Only a trusted peer can point us at another host. Otherwise any user could
// aim our retransmissions, or our connections, at a third party.
func (l *Layer) nextHop(p *Path) (nextHop, bool) {
	uri := p.Target
	if len(p.Routes) > 0 {
		first, _ := sipmsg.ParseAddress(p.Routes[0])
		uri = first.URI
	}
	target, err := sipmsg.ParseTarget(uri)
	if err != nil {
		return nextHop{}, false
	}
	next := nextHop{hop: hop{p.Flow.Protocol, target.HostPort}}
	if p.Configured {
		return next, true
	}
	source, trusted := p.Flow.Remote.Addr(), l.Trusts(p.Flow)
	elsewhere, pastProxy := target.Addr() != source.WithZone(""), p.Relayed && len(p.Routes) == 0
	if p.Flow.Protocol == UDP && p.Pinned || elsewhere && !trusted && (p.Flow.Protocol == UDP || pastProxy) {
		return nextHop{}, false
	}
	ownPeer := !pastProxy && (len(p.Routes) == 0 || !elsewhere || !trusted || !target.Addr().IsValid())
	next.connected = ownPeer && l.Open(p.Flow)
	if !elsewhere || !trusted {
		next.Host = source.String()
	}
	switch {
	case target.Transport == "tls" || p.Flow.Protocol == TLS && ownPeer:
		next.protocol = TLS
	case target.Transport == "tcp":
		next.protocol = TCP
	case target.Transport == "udp" || !ownPeer:
		next.protocol = UDP
	}
	return next, true
}

func (h hop) addrPort(addr netip.Addr) netip.AddrPort {
	if h.protocol == TLS {
		return netip.AddrPortFrom(addr, cmp.Or(h.Port, 5061))
	}
	return netip.AddrPortFrom(addr, cmp.Or(h.Port, 5060))
}

func (l *Layer) listening(p Protocol) netip.AddrPort {
	if !l.Addr(p).IsValid() { // a TLS connection that we opened, with no TLS listener
		return l.Addr(TCP)
	}
	return l.Addr(p)
}

// Local returns the host and port by which the flow's peer reaches us.
func (l *Layer) Local(flow Flow) string {
	if owner, ok := l.ownerAddress(flow); ok {
		return [...]string{UDP: owner.SIP, TCP: owner.SIP, TLS: owner.SIPS}[flow.Protocol]
	}
	if fixed := l.fixed[flow.Protocol]; fixed != "" {
		return fixed
	}
	listening, advertised := l.listening(flow.Protocol), l.config.Advertise
	switch {
	case advertised.Host != "":
		port := listening.Port()
		if flow.Protocol != TLS {
			port = cmp.Or(advertised.Port, port)
		}
		return net.JoinHostPort(advertised.Host, strconv.Itoa(int(port)))
	case listening.Addr().IsUnspecified():
		return netip.AddrPortFrom(l.addrOn(flow), listening.Port()).String()
	}
	return listening.String()
}

// addrOn returns our address on a flow, when we listen on all addresses.
func (l *Layer) addrOn(flow Flow) netip.Addr {
	if flow.Protocol != UDP {
		if c := l.find(flow); c != nil {
			return addrOf(c.socket.LocalAddr()).Addr().WithZone("")
		}
	}
	if l.isOwn(flow.Local) {
		return flow.Local
	}
	return l.addrTowards(flow.Remote)
}

// isOwn reports whether this host has the address. A stored flow may have one that it has lost, or
// that of another host.
func (l *Layer) isOwn(addr netip.Addr) bool {
	if !addr.IsValid() {
		return false
	}
	own, known := l.ownAddrs.Get(addr)
	if !known {
		probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
		if own = err == nil; own {
			_ = probe.Close()
		}
		l.ownAddrs.Add(addr, own)
	}
	return own
}

// LocalAddr returns the IP address by which the flow's peer reaches us. An
// advertised name is not looked up: the address is then that of our interface.
func (l *Layer) LocalAddr(flow Flow) netip.Addr {
	if advertised := l.config.Advertise.Addr(); advertised.IsValid() {
		return advertised
	}
	if listening := l.Addr(UDP).Addr(); !listening.IsUnspecified() {
		return listening
	}
	return l.addrTowards(flow.Remote)
}

// addrTowards asks the routing table which of our addresses a peer sees. It sends nothing.
func (l *Layer) addrTowards(remote netip.AddrPort) netip.Addr {
	local, known := l.locals.Get(remote.Addr())
	if known {
		return local
	}
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(remote))
	if err != nil {
		return l.Addr(UDP).Addr()
	}
	local = addrOf(probe.LocalAddr()).Addr().WithZone("")
	_ = probe.Close()
	l.locals.Add(remote.Addr(), local)
	return local
}
