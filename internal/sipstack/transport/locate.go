package transport

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

const (
	// udpLimit is the size above which a request prefers TCP (RFC 3261 18.1.1).
	udpLimit = 1300
	// MaxShared is the size above which a request is large, and stays off the connection that other
	// messages use. Kamailio by default closes a connection on a message over 16 KiB.
	MaxShared = 14 << 10
	// proxyHeadroom is the part of a datagram that is left for the headers that proxies add.
	proxyHeadroom = 1 << 10
	// upgradeTimeout bounds the delay that the preference for TCP causes when a firewall drops the attempt.
	upgradeTimeout = 300 * time.Millisecond
	// DialTimeout bounds a DNS lookup, and the opening of a connection.
	DialTimeout = 5 * time.Second
	// maxExclusive bounds the Exclusive connections to one address.
	maxExclusive = 4
)

// Use says which requests a connection carries.
type Use uint8

// The uses of a connection.
const (
	Shared    Use = iota // any message
	Large                // only large requests
	Exclusive            // one large request, so that a closure is no other message's fault
)

// connKey finds the connection to an address for a use.
type connKey struct {
	protocol Protocol
	remote   netip.AddrPort
	use      Use
}

// Attempt describes a request, and what its earlier attempts have shown.
type Attempt struct {
	Size  int              // an estimate
	Tried []netip.AddrPort // addresses of the next hop that have failed it
	// Exclusive asks for an Exclusive connection if the request is large. The caller must Release it.
	Exclusive bool
	// Timeout bounds the opening of a connection if there are other addresses to try. 0 means DialTimeout.
	Timeout time.Duration
}

// Destination is where one attempt goes.
type Destination struct {
	Flow Flow
	Use  Use
	// Hop is the address at which the next hop listens, or the zero value if only the path's flow reaches it.
	Hop netip.AddrPort
	// Several says that the next hop has several addresses, and Untried that one of the others is left to try.
	Several, Untried bool
	// Fallback says that UDP replaces a connection on which the hop takes no large request.
	Fallback bool
}

var errMustWait = errors.New("a DNS lookup or a new connection is needed")

// Ready is Locate if that needs no DNS lookup and no new connection, and otherwise reports false.
func (l *Layer) Ready(p *Path, a Attempt) (Destination, bool) {
	d, err := l.locate(context.Background(), p, a, false)
	return d, err == nil
}

// Locate chooses the address and the transport for a request (RFC 3263 4, RFC 3261 18.1.1). It looks up
// names and opens connections as needed. After a failure to connect, the result still has the Hop.
func (l *Layer) Locate(ctx context.Context, p *Path, a Attempt) (Destination, error) {
	return l.locate(ctx, p, a, true)
}

func (l *Layer) locate(ctx context.Context, p *Path, a Attempt, wait bool) (Destination, error) {
	next, ok := l.nextHop(p)
	if !ok || next.connected && (a.Size <= MaxShared || len(p.Routes) == 0) {
		return Destination{Flow: p.Flow}, p.checkDatagram(p.Flow.Protocol, a.Size)
	}
	var d Destination
	if addr := next.Addr(); addr.IsValid() {
		d.Hop = next.addrPort(addr)
	} else {
		addrs, known := l.names.Get(next.hop)
		if !known && !wait {
			return d, errMustWait
		} else if !known {
			addrs = l.resolve(ctx, next.hop)
		}
		switch {
		case len(addrs) == 0 && p.Configured:
			return d, fmt.Errorf("the name %s has no address", next.Host)
		case len(addrs) == 0:
			return Destination{Flow: p.Flow}, nil // the peer's host name does not resolve here
		}
		d.Several = len(addrs) > 1
		d.Hop, d.Untried = l.pick(addrs, a.Tried)
	}
	if d.Flow.Remote = d.Hop; d.Hop.Addr() == p.Flow.Remote.Addr() {
		d.Flow.Local = p.Flow.Local
	}
	if next.protocol == UDP && a.Size <= udpLimit {
		return d, nil
	}
	return l.chooseConnection(ctx, p, a, next, d, wait)
}

// chooseConnection replaces the UDP flow of d by a connection, unless the hop is known to need UDP.
func (l *Layer) chooseConnection(
	ctx context.Context, p *Path, a Attempt, next nextHop, d Destination, wait bool,
) (Destination, error) {
	key, oversize := connKey{max(next.protocol, TCP), d.Hop, Shared}, p.checkDatagram(UDP, a.Size)
	if a.Size > MaxShared {
		if closes, _ := l.closesOnLarge.Get(d.Hop); closes && oversize == nil && next.protocol != TLS {
			d.Fallback = next.protocol != UDP
			return d, nil
		}
		if key.use = Large; a.Exclusive {
			key.use = Exclusive
		}
	}
	if flow, ok := l.connected(key); ok {
		d.Flow, d.Use = flow, key.use
		return d, nil
	}
	// Without a new connection, the request can still go on the connection that the peer opened, or by UDP.
	optional := next.connected || next.protocol == UDP && oversize == nil
	without := d
	if next.connected {
		without.Flow = p.Flow
	}
	if _, refused := l.refusesTCP.Get(without.Flow); refused && optional {
		return without, nil
	}
	if !wait {
		return d, errMustWait
	}
	timeout := DialTimeout
	if optional && !next.connected {
		timeout = upgradeTimeout
	} else if d.Untried && a.Timeout > 0 {
		timeout = a.Timeout
	}
	flow, err := l.connect(ctx, key, next.Host, timeout)
	switch {
	case err == nil:
		d.Flow, d.Use = flow, key.use
		return d, nil
	case ctx.Err() != nil, errors.Is(err, ErrCongested):
	case optional:
		l.refusesTCP.Add(without.Flow, struct{}{})
		return without, nil
	case next.protocol == UDP:
		return d, oversize
	}
	return d, fmt.Errorf("connecting to %s %s: %w", key.protocol, d.Hop, err)
}

// checkDatagram fails if the protocol is UDP, and a request of that size would not fit it along the path.
func (p *Path) checkDatagram(protocol Protocol, size int) error {
	if protocol == UDP && (size > MaxDatagram || p.Proxied() && size > MaxDatagram-proxyHeadroom) {
		return fmt.Errorf("%w for UDP: about %d bytes", ErrTooLarge, size)
	}
	return nil
}

// PreferUDP sends a hop's large requests by UDP for some minutes, since it has closed a connection on one.
// It reports false, and does nothing, if the request of that size cannot go by UDP.
func (l *Layer) PreferUDP(p *Path, d Destination, size int) bool {
	if !d.Hop.IsValid() || d.Flow.Protocol == TLS || p.checkDatagram(UDP, size) != nil {
		return false
	}
	l.closesOnLarge.Add(d.Hop, true)
	l.closesOnLarge.Replace(d.Hop, true)
	return true
}

// PreferTCP undoes PreferUDP, for a hop that has not answered by UDP.
func (l *Layer) PreferTCP(d Destination) { l.closesOnLarge.Replace(d.Hop, false) }
