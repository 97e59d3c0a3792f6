package digestauth

import (
	"crypto/md5"
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// FuzzCredentials checks that only the response of RFC 2617 3.2.2.1 matches, and that it can be used only once.
func FuzzCredentials(f *testing.F) {
	f.Add(`Digest username="Mufasa", realm="testrealm@host.com", nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093", ` +
		`uri="/dir/index.html", ` +
		`qop=auth, nc=00000001, cnonce="0a4f113b", response="6629fae49393a05397450978507c4ef1"`)
	f.Fuzz(func(t *testing.T, header string) {
		c, err := ParseCredentials(header)
		if err != nil || c == nil || !Offered(c, []string{"MD5"}) {
			return
		}
		nonces := NewNonces()
		if nonces.Fresh(c.Nonce, netip.IPv6Loopback()) || !nonces.Spend(c) || nonces.Spend(c) {
			t.Errorf("the nonce %q passes for ours, or does not count just once", c.Nonce)
		}
		hash := func(words ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(words, ":")))) }
		const password = "Circle Of Life"
		signed := []string{hash(c.Username, c.Realm, password), c.Nonce}
		if c.QOP != "" {
			signed = append(signed, fmt.Sprintf("%08x", max(c.Nc, 1)), c.Cnonce, c.QOP)
		}
		want := hash(append(signed, hash("GET", c.URI))...)
		if Matches(c, "GET", A1(c, password)) && !strings.EqualFold(c.Response, want) {
			t.Errorf("%+v matches", c)
		}
		c.Response = want
		if Matches(c, "GET", A1(c, "another")) ||
			c.Cnonce != "" && c.Nc > 0 && !Matches(c, "GET", A1(c, password)) {
			t.Errorf("the right response is misjudged in %+v", c)
		}
	})
}
