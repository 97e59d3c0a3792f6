package digestauth

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icholy/digest"

	"mcxd/internal/mc/ident"
)

// The steps share one nonce, so each sees what the earlier ones have recorded.
func TestCheckRunsItsStepsInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ana = ident.URI("sip:ana@x")
		errWrong := errors.New("wrong password")
		nonces, client := NewNonces(), netip.MustParseAddr("192.0.2.1")
		nonce := nonces.nonce(client)
		for _, step := range []struct {
			name, algorithm, qop string
			count                int
			otherAddress         bool
			wait                 time.Duration
			password, want       error
			asksPassword, stale  bool
		}{
			{name: "another algorithm", algorithm: "SHA-256", qop: "auth", count: 1, want: ErrNotOffered},
			{name: "another qop", qop: "auth-int", count: 1, want: ErrNotOffered},
			{name: "another address", qop: "auth", count: 1, otherAddress: true, want: ErrExpired, stale: true},
			{name: "wrong password", qop: "auth", count: 1, password: errWrong, want: errWrong, asksPassword: true},
			{name: "first use", qop: "auth", count: 1, asksPassword: true},
			{name: "replay", qop: "auth", count: 1, want: ErrReplayed, asksPassword: true, stale: true},
			{name: "next count", qop: "auth", count: 2, asksPassword: true},
			{name: "no qop", count: 3, asksPassword: true},
			{name: "unsigned count", count: 4, want: ErrReplayed, asksPassword: true, stale: true},
			{name: "old nonce", qop: "auth", count: 5, wait: nonceLifetime, want: ErrExpired, stale: true},
		} {
			time.Sleep(step.wait)
			from, asked := client, false
			if step.otherAddress {
				from = client.Next()
			}
			c := &digest.Credentials{Nonce: nonce, Algorithm: step.algorithm, QOP: step.qop, Nc: step.count}
			user, err := nonces.Check(c, from, []string{"MD5"}, func() (ident.URI, error) {
				asked = true
				return ana, step.password
			})
			if !errors.Is(err, step.want) || (user == ana) != (step.want == nil) ||
				asked != step.asksPassword || IsStale(err) != step.stale {
				t.Errorf("%s: got %q, %v; asked for the password: %v", step.name, user, err, asked)
			}
		}
	})
}
