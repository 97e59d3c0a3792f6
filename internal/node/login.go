package node

import (
	"cmp"
	"strings"

	"mcxd/gms"
	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/idms"
)

// logins is what checks users' passwords.
type logins struct {
	accounts *accounts.Accounts
}

func (n *Node) openAccounts() (err error) {
	c := n.config
	n.accounts, err = accounts.Open(n.store, accounts.Config{
		Realm: c.Domain, Passwords: c.SIP.Passwords, Trust: c.Trust, Limits: c.Login.Limits,
	})
	return err
}

func (n *Node) mountLogin() error {
	n.sip.SetAccounts(n.accounts)
	c := n.config
	settings := idms.Config{
		Store: n.store, Accounts: n.accounts, Verifier: n.verifier, Log: n.log, Issuer: n.issuer(), Domain: c.Domain,
		AccessLifetime: c.Login.AccessLifetime, RefreshLifetime: c.Login.RefreshLifetime,
	}
	if n.gms != nil {
		settings.Profiles, settings.Clients = n.gms, c.Login.Clients
	}
	server, err := idms.New(settings)
	n.routes.mount(idms.Root, server)
	n.routes.mount(idms.DiscoveryPath, server)
	return err
}

func (n *Node) xcapDigest() *gms.Digest {
	if !n.config.XCAP.Digest {
		return nil
	}
	digest := &gms.Digest{Passwords: n.config.SIP.Passwords}
	for _, algorithm := range n.config.SIP.DigestAlgorithms {
		digest.Algorithms = append(digest.Algorithms, string(algorithm))
	}
	return digest
}

// loginURL returns the URL of a path of the login server, or "" if no client may use it.
func (n *Node) loginURL(path string) string {
	if len(n.config.Login.Clients) == 0 {
		return ""
	}
	return n.issuer() + path
}

// issuer prefers HTTPS, since passwords travel there.
func (n *Node) issuer() string {
	return strings.TrimSuffix(cmp.Or(n.secureRoot(), n.xcapRoot()), xcapPath)
}
