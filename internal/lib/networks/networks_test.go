package networks

import (
	"net/netip"
	"testing"
)

func TestContains(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("fe80::/64")}
	for text, want := range map[string]bool{
		"192.0.2.7": true, "::ffff:192.0.2.7": true, "fe80::1": true, "fe80::1%eth0": true,
		"192.0.3.7": false, "::ffff:192.0.3.7": false, "2001:db8::1": false, "not an address": false,
	} {
		addr, _ := netip.ParseAddr(text) // the zero address is one of the cases
		if got := Contains(trusted, addr); got != want {
			t.Errorf("Contains(%s) = %v", text, got)
		}
	}
}
