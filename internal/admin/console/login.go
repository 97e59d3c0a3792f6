package console

import (
	"encoding/json"
	"errors"
	"mime"
	"net/http"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/admin"
	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
)

// LoginPath is where Login is served.
const LoginPath = Path + "login"

const (
	longestSession = 8 * time.Hour
	maxLoginBytes  = 4 << 10
)

// Login issues an admin's token for the name and password of one of the Admins.
type Login struct {
	Admins   []ident.User
	Store    *store.Store
	Accounts *accounts.Accounts
	Key      *token.Key
	Lifetime time.Duration
	Log      zerolog.Logger
}

type loginAnswer struct {
	Token string `json:"token,omitempty"`
	*admin.Error
}

func (l Login) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	var answer loginAnswer
	grant := token.Grant{Admin: true, Lifetime: min(l.Lifetime, longestSession)}
	refusal := l.authenticate(w, r, &grant)
	if refusal == nil {
		var err error
		if answer.Token, err = l.Key.Issue(grant); err != nil {
			refusal = admin.Refuse(http.StatusInternalServerError, "%v", err)
		}
	}
	line := l.Log.Info().Str("user", string(grant.User)).Str("from", r.RemoteAddr)
	if answer.Error = refusal; refusal == nil {
		line.Msg("logged in to the console")
	} else {
		refusallog.New(line).Method(r.Method).Status(refusal.Status).Refused("console-login", refusal.Reason)
		w.WriteHeader(refusal.Status)
	}
	_ = json.NewEncoder(w).Encode(answer) // a client that left needs no answer
}

// Basis returns the value that keeps an admin's token valid. It changes with the password, and is
// empty for a user who is not an admin or has no password.
func (l Login) Basis(user ident.User) (basis string) {
	if slices.Contains(l.Admins, user) {
		l.Store.View(func(r store.Reader) { basis = l.Accounts.Stamp(r, ident.URI(user)) })
	}
	return basis
}

// authenticate completes the grant. An unknown name stays out of it, since that
// may be a password in the wrong field.
func (l Login) authenticate(w http.ResponseWriter, r *http.Request, grant *token.Grant) *admin.Error {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return admin.Refuse(http.StatusMethodNotAllowed, "use POST")
	}
	// A page of another site cannot send this type, so it cannot use up the guesses.
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	var given struct{ Name, Password string }
	if mediaType != "application/json" ||
		json.NewDecoder(http.MaxBytesReader(w, r.Body, maxLoginBytes)).Decode(&given) != nil {
		return admin.Refuse(http.StatusBadRequest, "send application/json with a name and a password")
	}
	account := l.Accounts.User(given.Name)
	if l.Accounts.Knows(account) {
		grant.User = ident.User(account)
	}
	// Read before the check, so that a password that changes meanwhile ends this login too.
	grant.Basis = l.Basis(grant.User)
	err := l.Accounts.Check(account, given.Password, l.Accounts.FromHTTP(r))
	if locked, ok := errors.AsType[*accounts.Locked](err); ok {
		w.Header().Set("Retry-After", locked.RetryAfter())
		return admin.Refuse(http.StatusTooManyRequests, "%v", err)
	}
	switch {
	case err != nil:
		return admin.Refuse(http.StatusForbidden, "the name or the password is wrong")
	case grant.Basis == "":
		return admin.Refuse(http.StatusForbidden,
			"%s is not an admin: add it to the setting console.admins, or use an admin's token", grant.User)
	}
	return nil
}
