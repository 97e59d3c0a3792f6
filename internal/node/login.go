package node

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"mcxd/gms"
	"mcxd/internal/accounts"
)

// logins is what checks users' passwords.
type logins struct {
	accounts *accounts.Accounts
}

func (n *node) openAccounts() (err error) {
	c := n.config
	n.accounts, err = accounts.Open(n.store, accounts.Config{Realm: c.Domain, Passwords: c.SIP.Passwords, Trust: c.Trust, Limits: c.Login.Limits})
	return err
}

func (n *node) mountLogin() error {
	n.sip.SetAccounts(n.accounts)
	keys, err := json.Marshal(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{n.verifier.Key().Public()}})
	n.routes.mount("/oidc/jwks", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(keys) // A peer that has gone needs no answer.
	}))
	return err
}

func (n *node) xcapDigest() *gms.Digest {
	if !n.config.XCAP.Digest {
		return nil
	}
	digest := &gms.Digest{Passwords: n.config.SIP.Passwords}
	for _, algorithm := range n.config.SIP.DigestAlgorithms {
		digest.Algorithms = append(digest.Algorithms, string(algorithm))
	}
	return digest
}

// loginURL gives the URL of a path of the login server, or "" if no client may use it.
func (n *node) loginURL(path string) string {
	if len(n.config.Login.Clients) == 0 {
		return ""
	}
	return n.issuer() + path
}

// issuer prefers HTTPS, since passwords travel there.
func (n *node) issuer() string {
	return strings.TrimSuffix(cmp.Or(n.secureRoot(), n.xcapRoot()), xcapPath)
}
