// Package accounts keeps users' passwords, and limits the guessing of them.
//
// A password is either configured, and then known in clear, or stored, and then
// known only by the hashes that digest authentication needs. A stored one
// replaces a configured one. Every way of logging in asks one Accounts, so a
// failure by any of them counts against all.
package accounts

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"net/netip"
	"strconv"

	"github.com/icholy/digest"

	"mcxd/internal/auth/digestauth"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// ErrWrong does not say which of its two causes holds, since an unauthenticated sender reads it.
var ErrWrong = errors.New("the password is wrong, or the identity has none")

// Config is what Accounts needs.
type Config struct {
	Realm     string // the domain
	Passwords map[ident.URI]string
	Trust     []netip.Prefix // peers whose reports of a request's source are believed
	Limits    Limits         // the zero value means DefaultLimits
}

// Accounts is safe for concurrent use.
type Accounts struct {
	config  Config
	store   *store.Store // nil, as is stored, if there are only configured passwords
	stored  *store.Table[ident.URI, hashed]
	limiter *limiter
}

// Configured returns Accounts with only the configured passwords. It cannot store any.
func Configured(config Config) *Accounts {
	return &Accounts{config: config, limiter: newLimiter(cmp.Or(config.Limits, DefaultLimits))}
}

// Open also loads the stored passwords.
func Open(st *store.Store, config Config) (a *Accounts, err error) {
	a = Configured(config)
	a.store = st
	a.stored, err = store.NewTable[ident.URI, hashed](st, "password", nil)
	return a, err
}

// Set stores the user's password. It fails only if Acceptable does.
func (a *Accounts) Set(tx *store.Tx, user ident.URI, password string) error {
	if err := Acceptable(password); err != nil {
		return err
	}
	a.stored.Put(tx, user, hash(user, a.config.Realm, password))
	return nil
}

// Remove deletes the user's stored password, and reports whether there was one.
// A configured password then applies again.
func (a *Accounts) Remove(tx *store.Tx, user ident.URI) bool {
	had := a.stored.Get(tx, user) != nil
	a.stored.Delete(tx, user)
	return had
}

// Holds reports whether that is the user's stored password. It is for admins:
// the limit does not apply.
func (a *Accounts) Holds(r store.Reader, user ident.URI, password string) bool {
	hashes := a.stored.Get(r, user)
	return hashes != nil && hashes.Realm == a.config.Realm && hashes.match(user, password)
}

// Has reports whether the user has a password of either kind.
func (a *Accounts) Has(r store.Reader, user ident.URI) bool { return a.secretIn(r, user).exists() }

// Knows is Has outside a transaction or view.
func (a *Accounts) Knows(user ident.URI) bool { return a.secretOf(user).exists() }

// Stamp changes whenever the user's password does, and is empty if there is
// none. It is as secret as the password.
func (a *Accounts) Stamp(r store.Reader, user ident.URI) string {
	s := a.secretIn(r, user)
	if s.hashes != nil {
		return strconv.FormatInt(int64(s.hashes.Set), 10) + string(s.hashes.Sums)
	}
	return s.clear
}

// Check returns nil for the right password, and otherwise ErrWrong or a *Locked.
// Call it outside a transaction or view.
func (a *Accounts) Check(user ident.URI, password string, from Source) error {
	var right bool
	if s := a.secretOf(user); s.hashes != nil {
		right = s.hashes.match(user, password)
	} else {
		right = s.exists() && subtle.ConstantTimeCompare([]byte(s.clear), []byte(password)) == 1
	}
	return a.Attempt(user, from, right)
}

// Attempt applies the limit to a login whose secret the caller has checked.
// It returns what Check would.
func (a *Accounts) Attempt(account ident.URI, from Source, right bool) error {
	if right {
		return a.limiter.attempt([]ident.URI{account}, from, 0)
	}
	return a.limiter.attempt([]ident.URI{account}, from, -1)
}

// CheckDigest returns the first of the claimed users whose password made the
// response. It fails as Check does.
func (a *Accounts) CheckDigest(
	claims []ident.URI, c *digest.Credentials, method string, from Source,
) (ident.URI, error) {
	matched := -1
	for i, user := range claims {
		s := a.secretOf(user)
		if a1 := s.a1(user, c); digestauth.Matches(c, method, a1) && a1 != "" && s.exists() {
			matched = i
			break
		}
	}
	if err := a.limiter.attempt(claims, from, matched); err != nil {
		return "", err
	}
	return claims[matched], nil
}

// User parses a login name. It accepts one without scheme or domain, because many
// clients cannot send a colon. A malformed name returns "", which has no password.
func (a *Accounts) User(name string) ident.URI {
	user, _ := ident.ParseURI(ident.Complete(name, a.config.Realm))
	return user
}

// secret is what is known of one password. The zero value is no password.
type secret struct {
	hashes *hashed
	clear  string
	known  bool // clear is set, even if to ""
}

func (s secret) exists() bool { return s.hashes != nil || s.known }

// a1 returns the hash that the response must have been made from, or "".
func (s secret) a1(user ident.URI, c *digest.Credentials) string {
	if s.hashes != nil {
		return s.hashes.a1(user, c)
	}
	return digestauth.A1(c, s.clear)
}

func (a *Accounts) secretIn(r store.Reader, user ident.URI) (s secret) {
	if a.stored != nil {
		s.hashes = a.stored.Get(r, user)
	}
	s.clear, s.known = a.config.Passwords[user]
	return s
}

func (a *Accounts) secretOf(user ident.URI) (s secret) {
	if a.store == nil {
		return a.secretIn(nil, user)
	}
	a.store.View(func(r store.Reader) { s = a.secretIn(r, user) })
	return s
}
