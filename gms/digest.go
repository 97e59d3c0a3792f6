package gms

import (
	"errors"
	"net/http"
	"net/netip"

	"github.com/icholy/digest"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/digestauth"
	"mcxd/internal/mc/ident"
	"mcxd/xcap"
)

// Digest turns on HTTP Digest (RFC 4825 8, RFC 7616), for clients that have no token.
type Digest struct {
	Passwords  map[ident.URI]string
	Algorithms []string // the preferred one first
}

// configuredAccounts serves a Config that has no Accounts.
func (c *Config) configuredAccounts() *accounts.Accounts {
	config := accounts.Config{Realm: c.System.Domain, Trust: c.Trust}
	if c.Digest != nil {
		config.Passwords = c.Digest.Passwords
	}
	return accounts.Configured(config)
}

// digestCaller gives the user whose password the request proves, or a challenge.
// A response works once, and only for the URI that it was made for.
func (s *Server) digestCaller(r *http.Request) (*caller, *xcap.Error) {
	settings, realm := s.config.Digest, s.config.System.Domain
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	refuse := func(reason, extra string) (*caller, *xcap.Error) {
		refusal := &xcap.Error{Status: http.StatusUnauthorized, Reason: reason, Header: http.Header{}}
		for _, value := range s.nonces.Challenges(from.Addr(), realm, settings.Algorithms) {
			refusal.Header.Add("WWW-Authenticate", value+extra)
		}
		return nil, refusal
	}
	header := r.Header.Get("Authorization")
	if !digest.IsDigest(header) {
		return refuse("the request has no credentials; answer the digest challenge, or "+sendToken, "")
	}
	c, err := digest.ParseCredentials(header)
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "the Authorization header is not a list of digest parameters")
	}
	switch {
	case c.URI != r.RequestURI && c.URI != r.URL.RequestURI():
		return nil, xcap.Refuse(http.StatusBadRequest, "the digest's uri is not that of the request")
	case c.Realm != realm || !digestauth.Offered(c, settings.Algorithms):
		return refuse("the digest's realm, algorithm or qop was not offered", "")
	case !s.nonces.Fresh(c.Nonce, from.Addr()):
		return refuse("the nonce has expired", ", stale=true")
	}
	known := s.config.Accounts
	user, err := known.CheckDigest([]ident.URI{known.User(c.Username)}, c, r.Method, known.FromHTTP(r))
	switch locked, isLocked := errors.AsType[*accounts.Locked](err); {
	case isLocked:
		return nil, &xcap.Error{Status: http.StatusTooManyRequests, Reason: err.Error(), Header: http.Header{"Retry-After": {locked.RetryAfter()}}}
	case err != nil:
		return refuse("the password is wrong, or the user has none in sip.passwords or the store", "")
	case !s.nonces.Spend(c):
		return refuse("the nonce was used before with this count", ", stale=true")
	}
	return identified(user), nil
}
