package sip

import (
	"cmp"
	"errors"
	"net/netip"
	"strings"

	"github.com/icholy/digest"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/digestauth"
	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
)

// digestAuth is SIP digest authentication (RFC 3261 22, RFC 8760).
type digestAuth struct {
	config   *Config
	nonces   *digestauth.Nonces
	accounts *accounts.Accounts
}

func newDigestAuth(config *Config) *digestAuth {
	configured := accounts.Config{Realm: config.Domain, Passwords: config.Passwords, Trust: config.Trusted}
	return &digestAuth{config, cmp.Or(config.Nonces, digestauth.NewNonces()), accounts.Configured(configured)}
}

// SetAccounts replaces Config.Passwords with accounts that other servers share, including their limit on
// failed logins. Call it before Start.
func (s *Server) SetAccounts(shared *accounts.Accounts) { s.digestAuth.accounts = shared }

func (d *digestAuth) challenge(r *Request, cause string) *Refusal {
	return d.challengeWith(r, cause, "")
}

func (d *digestAuth) challengeWith(r *Request, cause, extra string) *Refusal {
	refusal := &Refusal{Status: 401, Cause: cause, Rule: "identity"}
	for _, challenge := range d.nonces.Challenges(r.flow.Remote.Addr(), d.config.Domain, d.config.DigestAlgorithms) {
		refusal = refusal.With("WWW-Authenticate", challenge+extra)
	}
	return refusal
}

// credentials returns the request's digest credentials for our realm, or nil.
func (d *digestAuth) credentials(r *Request) (*digest.Credentials, error) {
	for _, h := range r.msg.Headers {
		if !h.Is("Authorization") {
			continue
		}
		c, err := digestauth.ParseCredentials(h.Value)
		if err != nil {
			return nil, Refuse(400, "%v", err)
		}
		// An IMS client's first REGISTER has this header with nothing in it.
		if c != nil && c.Realm == d.config.Domain && c.Nonce != "" && c.Response != "" {
			return c, nil
		}
	}
	return nil, nil
}

// verify returns the claimed identity whose password the request proves. Without credentials it returns
// neither an identity nor an error.
//
// It does not compare the user name with the identity, since an IMPI differs from its IMPU. Nor does it
// compare the digest's URI with the Request-URI, since proxies rewrite that and SIPp signs another. A
// response works only once.
func (d *digestAuth) verify(r *Request, claims []ident.URI) (ident.URI, error) {
	c, err := d.credentials(r)
	if c == nil {
		return "", err
	}
	claim, err := d.nonces.Check(c, r.flow.Remote.Addr(), d.config.DigestAlgorithms, func() (ident.URI, error) {
		return d.accounts.CheckDigest(claims, c, r.msg.Method, d.source(r))
	})
	switch {
	case errors.Is(err, digestauth.ErrNotOffered):
		return "", d.challenge(r, err.Error())
	case digestauth.IsStale(err):
		return "", d.stale(r, err.Error())
	case err != nil:
		return "", refuseLogin(err, claims[len(claims)-1])
	}
	return claim, nil
}

// refuseLogin answers a locked login with 403 too: a 503 would make a proxy give
// up on the server for all its users (RFC 3261 21.5.4).
func refuseLogin(err error, claim ident.URI) *Refusal {
	refusal := &Refusal{Status: 403, Cause: err.Error(), Rule: "identity", User: string(claim)}
	if locked, ok := errors.AsType[*accounts.Locked](err); ok {
		refusal.Rule = "login-limit"
		return refusal.With("Retry-After", locked.RetryAfter())
	}
	return refusal
}

func (d *digestAuth) source(r *Request) accounts.Source {
	var hops []netip.Addr
	for _, value := range r.vias[1:] {
		via, _ := sipmsg.ParseVia(value)
		host := via.SentBy.Host
		// The last value counts, since a proxy appends its parameters after any that the sender wrote.
		for param := range sipmsg.Split(string(via.Params), ';') {
			if received, ok := strings.CutPrefix(strings.ToLower(param), "received="); ok {
				host = received
			}
		}
		hop, _ := netip.ParseAddr(strings.Trim(host, "[]"))
		hops = append(hops, hop)
	}
	return d.accounts.From(r.flow.Remote.Addr(), hops...)
}

func (d *digestAuth) stale(r *Request, cause string) *Refusal {
	refusal := d.challengeWith(r, cause, ", stale=true")
	refusal.routine = true
	return refusal
}

// hasPassword reports whether the identity has a password.
func (d *digestAuth) hasPassword(uri ident.URI) bool { return d.accounts.Knows(uri) }
