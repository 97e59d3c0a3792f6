package console

import (
	"encoding/json"
	"errors"
	"mime"
	"net/http"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/accounts"
	"mcxd/internal/admin"
	"mcxd/internal/ident"
	"mcxd/internal/token"
)

// LoginPath is where Login is served.
const LoginPath = Path + "login"

const (
	longestSession = 8 * time.Hour
	maxLoginBytes  = 4 << 10
)

// Login gives an admin's token for the name and password of one of the Admins.
type Login struct {
	Admins   []ident.User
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
	user, refusal := l.authenticate(w, r)
	if refusal == nil {
		var err error
		if answer.Token, err = l.Key.Issue(token.Grant{User: user, Admin: true, Lifetime: min(l.Lifetime, longestSession)}); err != nil {
			refusal = admin.Refuse(http.StatusInternalServerError, "%v", err)
		}
	}
	line := l.Log.Info().Str("user", string(user)).Str("from", r.RemoteAddr)
	if answer.Error = refusal; refusal == nil {
		line.Msg("logged in to the console")
	} else {
		line.Str("method", r.Method).Int("status", refusal.Status).Str("rule", "console-login").Str("reason", refusal.Reason).Msg("refused")
		w.WriteHeader(refusal.Status)
	}
	_ = json.NewEncoder(w).Encode(answer) // a client that left needs no answer
}

// authenticate gives no user for an unknown name, which may be a password in the wrong field.
func (l Login) authenticate(w http.ResponseWriter, r *http.Request) (user ident.User, refusal *admin.Error) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return "", admin.Refuse(http.StatusMethodNotAllowed, "use POST")
	}
	// A page of another site cannot send this type, so it cannot use up the guesses.
	mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	var given struct{ Name, Password string }
	if mediaType != "application/json" || json.NewDecoder(http.MaxBytesReader(w, r.Body, maxLoginBytes)).Decode(&given) != nil {
		return "", admin.Refuse(http.StatusBadRequest, "send application/json with a name and a password")
	}
	account := l.Accounts.User(given.Name)
	if l.Accounts.Knows(account) {
		user = ident.User(account)
	}
	err := l.Accounts.Check(account, given.Password, l.Accounts.FromHTTP(r))
	if locked, ok := errors.AsType[*accounts.Locked](err); ok {
		w.Header().Set("Retry-After", locked.RetryAfter())
		return user, admin.Refuse(http.StatusTooManyRequests, "%v", err)
	}
	switch {
	case err != nil:
		return user, admin.Refuse(http.StatusForbidden, "the name or the password is wrong")
	case !slices.Contains(l.Admins, user):
		return user, admin.Refuse(http.StatusForbidden, "%s is not an admin: add it to the setting console.admins, or use an admin's token", user)
	}
	return user, nil
}
