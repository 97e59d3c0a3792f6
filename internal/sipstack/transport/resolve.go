package transport

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// maxAddresses bounds the addresses of one name, and so the attempts of one request.
	maxAddresses = 8
	// avoidFor is how long the other addresses of a name are preferred to one that has failed.
	avoidFor = time.Minute
)

// resolve returns a name's addresses in the order in which to try them. It follows RFC 3263 4.2, without NAPTR.
func (l *Layer) resolve(ctx context.Context, next hop) []netip.AddrPort {
	// The lookup is shared, so it must not end with one caller.
	lookup := l.lookups.DoChan(fmt.Sprint(next), func() (any, error) {
		addrs := l.lookUp(context.WithoutCancel(ctx), next)
		l.names.Add(next, addrs)
		return addrs, nil
	})
	select {
	case result := <-lookup:
		addrs, _ := result.Val.([]netip.AddrPort)
		return addrs
	case <-ctx.Done():
		return nil
	}
}

func (l *Layer) lookUp(ctx context.Context, next hop) (found []netip.AddrPort) {
	ctx, cancel := context.WithTimeout(ctx, DialTimeout)
	defer cancel()
	targets := []*net.SRV{{Target: next.Host, Port: next.Port}}
	if next.Port == 0 {
		names := [...][2]string{UDP: {"sip", "udp"}, TCP: {"sip", "tcp"}, TLS: {"sips", "tcp"}}[next.protocol]
		if _, records, _ := l.Resolver.LookupSRV(ctx, names[0], names[1], next.Host); len(records) > 0 {
			targets = records[:min(len(records), maxAddresses)] // by priority, and at random by weight
		}
	}
	network := "ip"
	if local := l.Addr(UDP).Addr(); local.Is4() {
		network = "ip4"
	} else if !local.IsUnspecified() {
		network = "ip6"
	}
	// Concurrently, so that a target whose name server is silent does not use up the time of the others.
	addrs := make([][]netip.Addr, len(targets))
	var lookups sync.WaitGroup
	for i, target := range targets {
		if target.Target != "." { // RFC 2782: the service is not offered
			lookups.Go(func() { addrs[i], _ = l.Resolver.LookupNetIP(ctx, network, target.Target) })
		}
	}
	lookups.Wait()
	for i, target := range targets {
		next.Port = target.Port
		for _, addr := range addrs[i] {
			if remote := next.addrPort(addr.Unmap()); !slices.Contains(found, remote) {
				found = append(found, remote)
			}
		}
	}
	return found[:min(len(found), maxAddresses)]
}

// health says when an address last answered, and when it last failed if it has not answered since.
type health struct{ answered, failed time.Time }

// pick returns the first untried address that has not failed lately, or else the one that failed longest
// ago. It also reports whether another is untried.
func (l *Layer) pick(addrs, tried []netip.AddrPort) (best netip.AddrPort, more bool) {
	best = addrs[0]
	var bestFailed time.Time
	untried := 0
	for _, addr := range addrs {
		if slices.Contains(tried, addr) {
			continue
		}
		h, _ := l.health.Get(addr)
		if time.Since(h.failed) > avoidFor {
			h.failed = time.Time{}
		}
		if untried++; untried == 1 || h.failed.Before(bestFailed) {
			best, bestFailed = addr, h.failed
		}
	}
	return best, untried > 1 && len(tried)+1 < maxAddresses
}

func (l *Layer) setHealth(hop netip.AddrPort, h health) {
	if _, known := l.health.Add(hop, h); known {
		l.health.Replace(hop, h)
	}
}

// Answered records a response from one of the several addresses of a next hop.
func (l *Layer) Answered(hop netip.AddrPort) { l.setHealth(hop, health{answered: time.Now()}) }

// AnsweredSince reports whether Answered has been called for the address after that time.
func (l *Layer) AnsweredSince(hop netip.AddrPort, since time.Time) bool {
	h, _ := l.health.Get(hop)
	return h.answered.After(since)
}

// Failed makes requests prefer the other addresses of a next hop for a while.
func (l *Layer) Failed(hop netip.AddrPort) { l.setHealth(hop, health{failed: time.Now()}) }
