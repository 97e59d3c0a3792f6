package node

import "mcxd/gms"

// logins is what checks users' passwords.
type logins struct{}

func (n *node) openAccounts() error { return nil }

func (n *node) mountLogin() error { return nil }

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
