package idms

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

const (
	codeLifetime = time.Minute
	maxLogins    = 32 // of one user; one more ends the least recently used
)

// invalidGrant is why a code or a refresh token is refused (RFC 6749 5.2).
type invalidGrant string

func (e invalidGrant) Error() string { return string(e) }

const (
	errUnknown  invalidGrant = "the code or refresh token is unknown, has expired or was revoked: log in again"
	errReused   invalidGrant = "the code or refresh token was used before, so its login has been ended: log in again"
	errPassword invalidGrant = "the user's password has changed: log in again"
	errNoUser   invalidGrant = "the user has no profile, or it is disabled"
)

// A code or a refresh token is the loginID, a dot and the secret.
type loginID string

// login is what a password granted to one client.
type login struct {
	User   ident.User    `cbor:"1,keyasint"`
	Client string        `cbor:"2,keyasint"`
	Scopes []string      `cbor:"3,keyasint"`
	Began  store.Instant `cbor:"4,keyasint"`
	Used   store.Instant `cbor:"5,keyasint"`
	Until  store.Instant `cbor:"6,keyasint"`
	// Both are MACs keyed with the secret, so the record reveals neither the secret nor
	// the password. Secret is the MAC of an empty text, and Password that of the password's stamp.
	Secret   []byte `cbor:"7,keyasint"`
	Password []byte `cbor:"8,keyasint"`
	// Code is set until the code has been exchanged.
	Code *authRequest `cbor:"9,keyasint,omitempty"`
}

// authRequest is the part of the authorisation request that the code's exchange needs.
type authRequest struct {
	Redirect  string `cbor:"1,keyasint"`
	Challenge string `cbor:"2,keyasint"`
	Nonce     string `cbor:"3,keyasint,omitempty"`
}

// userInfo is a user as its enabled profiles describe it.
type userInfo struct {
	ids  [service.Count]ident.User
	name string
}

func (p userInfo) exists() bool { return p.ids != [service.Count]ident.User{} }

type logins struct {
	*Config
	table  *store.Table[loginID, login]
	byUser *store.Index[ident.User, loginID, login]
	expiry *store.Expiry[loginID, login]
}

func loadLogins(config *Config) (*logins, error) {
	table, err := store.NewTable[loginID, login](config.Store, "login", nil)
	if err != nil {
		return nil, err
	}
	l := &logins{
		Config: config, table: table,
		byUser: store.NewIndex(table, func(_ loginID, record *login) []ident.User { return []ident.User{record.User} }),
		expiry: store.NewExpiry(table, func(record *login) store.Instant { return record.Until },
			func(tx *store.Tx, id loginID, _ *login) { table.Delete(tx, id) }),
	}
	if config.Profiles != nil {
		config.Profiles.Subscribe(l)
	}
	return l, nil
}

// GroupChanged implements policy.Observer.
func (l *logins) GroupChanged(*store.Tx, ident.Group, *policy.Group, *policy.Group) {}

// ProfileChanged ends the logins of a user who has no enabled profile left, so that
// a later user of that name does not inherit them.
func (l *logins) ProfileChanged(tx *store.Tx, _ service.ID, user ident.User, _, _ *policy.Profile) {
	if ids := l.byUser.Keys(tx, user); len(ids) > 0 && !l.userInfo(tx, user).exists() {
		for _, id := range ids {
			l.table.Delete(tx, id)
		}
	}
}

func (l *logins) userInfo(r store.Reader, user ident.User) (p userInfo) {
	for _, svc := range service.All {
		if profile := l.Profiles.Profile(r, svc, user); profile != nil && !profile.Disabled {
			p.ids[svc], p.name = user, cmp.Or(p.name, profile.Name)
		}
	}
	return p
}

func (l *logins) stamp(user ident.URI) (stamp string) {
	l.Store.View(func(r store.Reader) { stamp = l.Accounts.Stamp(r, user) })
	return stamp
}

func mac(secret, text string) []byte {
	h := hmac.New(sha256.New, []byte(secret))
	h.Write([]byte(text))
	return h.Sum(nil)
}

// put stores the login under a new secret, and returns the code or refresh token.
func (l *logins) put(tx *store.Tx, id loginID, record login, stamp string, lifetime time.Duration) string {
	secret := rand.Text()
	record.Secret, record.Password = mac(secret, ""), mac(secret, stamp)
	record.Used = store.Now()
	record.Until = record.Used.Add(lifetime)
	l.table.Put(tx, id, &record)
	return string(id) + "." + secret
}

// begin stores a new login and returns its code. The table grows only here, so this
// is also where it is swept.
func (l *logins) begin(stamp string, record login) (code string, err error) {
	record.Began = store.Now()
	if err := l.expiry.Sweep(record.Began); err != nil {
		return "", err
	}
	err = l.Store.Update(func(tx *store.Tx) error {
		if !l.userInfo(tx, record.User).exists() {
			return errNoUser
		}
		if ids := l.byUser.Keys(tx, record.User); len(ids) >= maxLogins {
			l.table.Delete(tx, slices.MinFunc(ids, func(a, b loginID) int {
				return cmp.Compare(l.table.Get(tx, a).Used, l.table.Get(tx, b).Used)
			}))
		}
		code = l.put(tx, loginID(rand.Text()), record, stamp, codeLifetime)
		return nil
	})
	return code, err
}

// renewal is a login whose secret has just been exchanged for a new one.
type renewal struct {
	login
	userInfo
	refreshToken string
}

// renew exchanges a code or a refresh token of the client, unless check fails. One
// that was used before has been stolen, and so ends the login (RFC 9700 4.14.2).
func (l *logins) renew(presented, client string, check func(*login) error) (done renewal, refusal error) {
	err := l.Store.Update(func(tx *store.Tx) error {
		id, secret, record := l.find(tx, presented, client)
		if record == nil {
			return errUnknown
		}
		done.login, done.userInfo = *record, l.userInfo(tx, record.User)
		stamp := l.Accounts.Stamp(tx, ident.URI(record.User))
		switch {
		case !hmac.Equal(record.Secret, mac(secret, "")):
			refusal = errReused
		case !hmac.Equal(record.Password, mac(secret, stamp)):
			refusal = errPassword
		case !done.exists():
			refusal = errNoUser
		}
		if refusal != nil {
			l.table.Delete(tx, id)
			return nil //nolint:nilerr // the deletion must commit, and the refusal is returned below
		}
		if err := check(record); err != nil {
			return err
		}
		next := *record
		next.Code = nil
		done.refreshToken = l.put(tx, id, next, stamp, l.RefreshLifetime)
		return nil
	})
	return done, errors.Join(err, refusal)
}

func (l *logins) find(r store.Reader, presented, client string) (_ loginID, secret string, _ *login) {
	id, secret, _ := strings.Cut(presented, ".")
	record := l.table.Get(r, loginID(id))
	if record == nil || record.Client != client || record.Until <= store.Now() {
		return "", "", nil
	}
	return loginID(strings.Clone(id)), secret, record
}

func (l *logins) end(presented, client string) error {
	return l.Store.Update(func(tx *store.Tx) error {
		if id, _, record := l.find(tx, presented, client); record != nil {
			l.table.Delete(tx, id)
		}
		return nil
	})
}
