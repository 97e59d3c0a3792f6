package transport

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"mcxd/internal/lib/networks"
	"mcxd/internal/sipstack/sipmsg"
)

const (
	// udpLimit is the size above which a request prefers TCP (RFC 3261 18.1.1).
	udpLimit = 1300
	// upgradeTimeout bounds the delay that this preference causes when a firewall drops the TCP attempt.
	upgradeTimeout = 300 * time.Millisecond
	dialTimeout    = 5 * time.Second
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
	// Configured means that Target is a next hop from the settings, and Flow has only its protocol.
	Configured bool `cbor:"-"`
}

// Equal reports whether two paths lead the same way to the same target.
func (p *Path) Equal(q *Path) bool {
	return p.Flow.Anywhere() == q.Flow.Anywhere() && p.Target == q.Target &&
		p.Pinned == q.Pinned && p.Relayed == q.Relayed && slices.Equal(p.Routes, q.Routes)
}

// hop is the next server or client on a path.
type hop struct {
	protocol Protocol
	sipmsg.HostPort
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
func (l *Layer) nextHop(p *Path) (hop, bool) {
	uri := p.Target
	if len(p.Routes) > 0 {
		first, _ := sipmsg.ParseAddress(p.Routes[0])
		uri = first.URI
	}
	target, err := sipmsg.ParseTarget(uri)
	if err != nil {
		return hop{}, false
	}
	if p.Configured {
		return hop{p.Flow.Protocol, target.HostPort}, true
	}
	next, source, trusted := hop{p.Flow.Protocol, target.HostPort}, p.Flow.Remote.Addr(), l.Trusts(p.Flow)
	elsewhere, pastProxy := target.Addr() != source.WithZone(""), p.Relayed && len(p.Routes) == 0
	if p.Flow.Protocol == UDP && p.Pinned || elsewhere && !trusted && (p.Flow.Protocol == UDP || pastProxy) {
		return hop{}, false
	}
	ownPeer := !pastProxy && (len(p.Routes) == 0 || !elsewhere || !trusted || !target.Addr().IsValid())
	if ownPeer && l.Open(p.Flow) {
		return hop{}, false
	}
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

// Ready returns the flow for a request of about that size, if that needs no DNS lookup and no new connection.
func (l *Layer) Ready(p *Path, size int) (Flow, bool) {
	next, ok := l.nextHop(p)
	if !ok {
		return p.Flow, true
	}
	remote := next.addrPort(next.Addr())
	if !remote.IsValid() {
		if remote, _ = l.names.Get(next); !remote.IsValid() {
			return Flow{}, false
		}
	}
	if next.protocol != UDP {
		return l.Connected(next.protocol, remote)
	}
	if size <= udpLimit {
		return Flow{Remote: remote}, true
	}
	if flow, ok := l.Connected(TCP, remote); ok {
		return flow, true
	}
	_, udpOnly := l.udpOnly.Get(remote)
	return Flow{Remote: remote}, udpOnly && size <= MaxDatagram
}

// Reach is Ready, but looks up names and opens connections as needed.
func (l *Layer) Reach(ctx context.Context, p *Path, size int) (Flow, error) {
	next, ok := l.nextHop(p)
	if !ok {
		return p.Flow, nil
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	remote := l.resolve(ctx, next)
	switch {
	case !remote.IsValid() && p.Configured:
		return Flow{}, fmt.Errorf("the name %s has no address", next.Host)
	case !remote.IsValid():
		return p.Flow, nil // the peer's host name does not resolve here
	case next.protocol != UDP:
		flow, err := l.Connect(ctx, next.protocol, remote, next.Host)
		if err != nil {
			return flow, fmt.Errorf("connecting to %s %s: %w", next.protocol, remote, err)
		}
		return flow, nil
	case size > udpLimit:
		ctx, cancel := context.WithTimeout(ctx, upgradeTimeout)
		defer cancel()
		if flow, err := l.Connect(ctx, TCP, remote, ""); err == nil {
			return flow, nil
		}
		l.udpOnly.Add(remote, struct{}{})
	}
	return Flow{Remote: remote}, nil
}

// resolve follows RFC 3263 without NAPTR, and uses the first result.
func (l *Layer) resolve(ctx context.Context, next hop) netip.AddrPort {
	if addr := next.Addr(); addr.IsValid() {
		return next.addrPort(addr)
	}
	remote, known := l.names.Get(next)
	if known {
		return remote
	}
	found := next
	if next.Port == 0 {
		names := [...][2]string{UDP: {"sip", "udp"}, TCP: {"sip", "tcp"}, TLS: {"sips", "tcp"}}[next.protocol]
		if _, records, _ := net.DefaultResolver.LookupSRV(ctx, names[0], names[1], next.Host); len(records) > 0 {
			found.Host, found.Port = records[0].Target, records[0].Port
		}
	}
	network := "ip"
	if local := l.Addr(UDP).Addr(); local.Is4() {
		network = "ip4"
	} else if !local.IsUnspecified() {
		network = "ip6"
	}
	if addrs, _ := net.DefaultResolver.LookupNetIP(ctx, network, found.Host); len(addrs) > 0 {
		remote = found.addrPort(addrs[0].Unmap())
	}
	l.names.Add(next, remote)
	return remote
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
		return netip.AddrPortFrom(l.addrTowards(flow.Remote), listening.Port()).String()
	}
	return listening.String()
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
