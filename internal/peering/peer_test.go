package peering

import (
	"crypto/x509"
	"net/netip"
	"net/url"
	"testing"
)

func TestAdmits(t *testing.T) {
	home, away := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	networks := []netip.Prefix{netip.PrefixFrom(home, 32)}
	plain := &Peer{Domain: "b.example", SIP: "sip:192.0.2.1", Addresses: networks}
	secure := &Peer{Domain: "b.example", SIP: "sips:192.0.2.1", Addresses: networks}
	named := func(name string) *x509.Certificate { return &x509.Certificate{DNSNames: []string{name}} }
	withSIPURI := func(opaque string) *x509.Certificate {
		return &x509.Certificate{URIs: []*url.URL{{Scheme: "sip", Opaque: opaque}}}
	}
	for name, c := range map[string]struct {
		peer  *Peer
		proof Proof
		want  bool
	}{
		"its address":               {plain, Proof{Source: home}, true},
		"its address, mapped":       {plain, ProofOf(netip.MustParseAddr("::ffff:192.0.2.1"), nil), true},
		"another address":           {plain, Proof{Source: away}, false},
		"its address, without TLS":  {secure, Proof{Source: home}, false},
		"its certificate":           {secure, Proof{away, named("B.example")}, true},
		"a SIP URI":                 {secure, Proof{away, withSIPURI("b.example")}, true},
		"a user's SIP URI":          {secure, Proof{away, withSIPURI("ana@b.example")}, false},
		"another one's certificate": {secure, Proof{home, named("c.example")}, false},
		"a wildcard":                {secure, Proof{home, named("*.example")}, false},
	} {
		if got := c.peer.Admits(c.proof); got != c.want {
			t.Errorf("%s: admitted is %v", name, got)
		}
	}
}
