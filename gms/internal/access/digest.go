package access

import (
	"errors"
	"net/http"
	"net/netip"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/digestauth"
	"mcxd/internal/mc/ident"
	"mcxd/xcap"
)

// Digest holds the settings and the state of HTTP Digest (RFC 4825 8, RFC 7616).
type Digest struct {
	Realm      string
	Algorithms []string // the preferred one first
	Nonces     *digestauth.Nonces
	Accounts   *accounts.Accounts
}

// authenticate returns the user whose password the request proves, or a challenge. A digest
// response is valid once, and only for the URI that it was computed for.
func (d *Digest) authenticate(r *http.Request) (*Caller, *xcap.Error) {
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	refuse := func(reason, extra string) (*Caller, *xcap.Error) {
		refusal := &xcap.Error{Status: http.StatusUnauthorized, Reason: reason, Header: http.Header{}}
		for _, value := range d.Nonces.Challenges(from.Addr(), d.Realm, d.Algorithms) {
			refusal.Header.Add("WWW-Authenticate", value+extra)
		}
		return nil, refusal
	}
	c, err := digestauth.ParseCredentials(r.Header.Get("Authorization"))
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "%v", err)
	}
	if c == nil {
		return refuse("the request has no credentials; answer the digest challenge, or "+tokenHint, "")
	}
	const notOffered = "the digest's realm, algorithm or qop was not offered"
	switch {
	case c.URI != r.RequestURI && c.URI != r.URL.RequestURI():
		return nil, xcap.Refuse(http.StatusBadRequest, "the digest's uri is not that of the request")
	case c.Realm != d.Realm:
		return refuse(notOffered, "")
	}
	user, err := d.Nonces.Check(c, from.Addr(), d.Algorithms, func() (ident.URI, error) {
		return d.Accounts.CheckDigest([]ident.URI{d.Accounts.User(c.Username)}, c, r.Method, d.Accounts.FromHTTP(r))
	})
	switch locked, isLocked := errors.AsType[*accounts.Locked](err); {
	case errors.Is(err, digestauth.ErrNotOffered):
		return refuse(notOffered, "")
	case digestauth.IsStale(err):
		return refuse(err.Error(), ", stale=true")
	case isLocked:
		header := http.Header{"Retry-After": {locked.RetryAfter()}}
		return nil, &xcap.Error{Status: http.StatusTooManyRequests, Reason: err.Error(), Header: header}
	case err != nil:
		return refuse("the password is wrong, or the user has none in sip.passwords or the store", "")
	}
	return FromIdentity(user), nil
}
