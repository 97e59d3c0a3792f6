package accounts

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"mcxd/internal/lib/networks"
)

// Source is where a login comes from.
type Source struct {
	network netip.Addr // an IPv4 address, or the /64 that one IPv6 host may have
	shared  bool       // it came through a trusted peer, which forwards for many users
}

// From returns the source of a request from the peer. hops lists the addresses before
// the peer, the nearest first. A hop is believed only if a trusted address reports it.
func (a *Accounts) From(peer netip.Addr, hops ...netip.Addr) Source {
	address := peer.Unmap().WithZone("")
	source := Source{shared: networks.Contains(a.config.Trust, address)}
	for _, hop := range hops {
		if !networks.Contains(a.config.Trust, address) || !hop.IsValid() {
			break
		}
		address = hop.Unmap().WithZone("")
	}
	if source.network = address; address.Is6() {
		source.network = netip.PrefixFrom(address, 64).Masked().Addr()
	}
	return source
}

// FromHTTP returns the source of an HTTP request, with X-Forwarded-For as its hops.
func (a *Accounts) FromHTTP(r *http.Request) Source {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	var hops []netip.Addr
	for _, text := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
		hop, _ := netip.ParseAddr(strings.TrimSpace(text))
		hops = append(hops, hop)
	}
	return a.From(peer.Addr(), hops...)
}
