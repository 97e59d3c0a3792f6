// Package networks decides whether an address is in a list of networks, such as
// the trusted ones or those of a configured peer.
package networks

import (
	"net/netip"
	"slices"
)

// Contains reports whether one of the networks contains the address. Unlike
// netip.Prefix.Contains, it ignores a zone and treats an IPv4-mapped address as
// IPv4, since a dual-stack socket reports its peers in those forms.
func Contains(networks []netip.Prefix, addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(addr) })
}
