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
	maxLogins    = 32 // of one user; a further one ends that which was used longest ago
)

// ended is why a code or a refresh token is refused.
type ended string

func (e ended) Error() string { return string(e) }

const (
	errUnknown  ended = "the code or refresh token is unknown, has expired or was revoked: log in again"
	errReused   ended = "the code or refresh token was used before, so its login has been ended: log in again"
	errPassword ended = "the user's password has changed: log in again"
	errNoUser   ended = "the user has no profile, or it is disabled"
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
	// Both are MACs keyed with the secret, so the record gives away neither that
	// nor the password. Secret is of no text, and Password of the password's stamp.
	Secret   []byte `cbor:"7,keyasint"`
	Password []byte `cbor:"8,keyasint"`
	// Code is set until the code has been exchanged.
	Code *pending `cbor:"9,keyasint,omitempty"`
}

type pending struct {
	Redirect  string `cbor:"1,keyasint"`
	Challenge string `cbor:"2,keyasint"`
	Nonce     string `cbor:"3,keyasint,omitempty"`
}

// person is a user as its enabled profiles describe it.
type person struct {
	ids  [service.Count]ident.User
	name string
}

func (p person) exists() bool { return p.ids != [service.Count]ident.User{} }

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

// GroupChanged completes policy.Observer.
func (l *logins) GroupChanged(*store.Tx, ident.Group, *policy.Group, *policy.Group) {}

// ProfileChanged ends the logins of a user who is gone, so that they do not come
// back with another user of that name.
func (l *logins) ProfileChanged(tx *store.Tx, _ service.ID, user ident.User, _, _ *policy.Profile) {
	if ids := l.byUser.Keys(tx, user); len(ids) > 0 && !l.person(tx, user).exists() {
		for _, id := range ids {
			l.table.Delete(tx, id)
		}
	}
}

func (l *logins) person(r store.Reader, user ident.User) (p person) {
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

// put stores the login under a new secret, and gives the code or refresh token.
func (l *logins) put(tx *store.Tx, id loginID, record login, stamp string, lifetime time.Duration) string {
	secret := rand.Text()
	record.Secret, record.Password = mac(secret, ""), mac(secret, stamp)
	record.Used = store.Now()
	record.Until = record.Used.Add(lifetime)
	l.table.Put(tx, id, &record)
	return string(id) + "." + secret
}

// begin stores a new login and gives its code. The table grows only here, so this
// is also where it is swept.
func (l *logins) begin(stamp string, record login) (code string, err error) {
	record.Began = store.Now()
	if err := l.expiry.Sweep(record.Began); err != nil {
		return "", err
	}
	err = l.Store.Update(func(tx *store.Tx) error {
		if !l.person(tx, record.User).exists() {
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
	person
	refreshToken string
}

// renew spends a code or a refresh token of the client, unless check objects. One
// that was spent before has been stolen, and so ends the login (RFC 9700 4.14.2).
func (l *logins) renew(presented, client string, check func(*login) error) (done renewal, refusal error) {
	err := l.Store.Update(func(tx *store.Tx) error {
		id, secret, record := l.find(tx, presented, client)
		if record == nil {
			return errUnknown
		}
		done.login, done.person = *record, l.person(tx, record.User)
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
