package sip

import (
	"github.com/icholy/digest"

	"mcxd/internal/digestauth"
	"mcxd/internal/ident"
)

// digests is SIP digest authentication (RFC 3261 22, RFC 8760).
type digests struct {
	config *Config
	nonces *digestauth.Nonces
}

func newDigests(config *Config) *digests { return &digests{config, digestauth.NewNonces()} }

func (d *digests) challenge(r *Request, cause string) *Refusal {
	return d.challengeWith(r, cause, "")
}

func (d *digests) challengeWith(r *Request, cause, extra string) *Refusal {
	refusal := &Refusal{Status: 401, Cause: cause, Rule: "identity"}
	for _, challenge := range d.nonces.Challenges(r.flow.Remote.Addr(), d.config.Domain, d.config.DigestAlgorithms) {
		refusal = refusal.With("WWW-Authenticate", challenge+extra)
	}
	return refusal
}

// credentials finds the request's answer to a challenge of ours, or nil.
func (d *digests) credentials(r *Request) (*digest.Credentials, error) {
	for _, h := range r.msg.Headers {
		if !h.Is("Authorization") || !digest.IsDigest(h.Value) {
			continue
		}
		c, err := digest.ParseCredentials(h.Value)
		if err != nil {
			return nil, Refuse(400, "the Authorization header is not a list of digest parameters")
		}
		// An IMS client's first REGISTER has this header with nothing in it.
		if c.Realm == d.config.Domain && c.Nonce != "" && c.Response != "" {
			return c, nil
		}
	}
	return nil, nil
}

// verify gives the claimed identity whose password the request proves. Without
// credentials it gives neither an identity nor an error.
//
// The user name is not compared with the identity, since an IMS private
// identity differs from it, nor the digest's URI with the Request-URI, since
// proxies rewrite that and SIPp signs another. A response works only once.
func (d *digests) verify(r *Request, claims []ident.URI) (ident.URI, error) {
	c, err := d.credentials(r)
	if c == nil {
		return "", err
	}
	switch {
	case !digestauth.Offered(c, d.config.DigestAlgorithms):
		return "", d.challenge(r, "the digest's algorithm or qop was not offered")
	case !d.nonces.Fresh(c.Nonce, r.flow.Remote.Addr()):
		return "", d.stale(r, "the nonce has expired")
	}
	for _, claim := range claims {
		password, known := d.config.Passwords[claim]
		if !digestauth.Matches(c, r.msg.Method, password) || !known {
			continue
		}
		if !d.nonces.Spend(c) {
			return "", d.stale(r, "the nonce was used before with this count")
		}
		return claim, nil
	}
	return "", &Refusal{Status: 403, Cause: "the password is wrong, or the identity has none", Rule: "identity"}
}

func (d *digests) stale(r *Request, cause string) *Refusal {
	refusal := d.challengeWith(r, cause, ", stale=true")
	refusal.routine = true
	return refusal
}

// knows reports whether the identity has a password.
func (d *digests) knows(uri ident.URI) bool {
	_, ok := d.config.Passwords[uri]
	return ok
}
