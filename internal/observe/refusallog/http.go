package refusallog

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/rs/zerolog"
)

// Logged logs the handler's refusals under the rule, even those that a library
// makes. Unless the handler calls Explain, the reason is what the peer was told.
func Logged(log zerolog.Logger, rule string, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a := &answer{ResponseWriter: w, status: http.StatusOK}
		handler.ServeHTTP(a, r.WithContext(context.WithValue(r.Context(), answerKey{}, a)))
		if a.status >= http.StatusBadRequest || a.reason != "" {
			Request(log.Info(), r, a.status).Str("user", a.user).Str("rule", rule).Str("reason", cmp.Or(a.reason, a.told())).Msg("refused")
		}
	})
}

// Request adds a refused request to a log event. It leaves out the query, which may hold secrets.
func Request(event *zerolog.Event, r *http.Request, status int) *zerolog.Event {
	return event.Str("method", r.Method).Str("path", r.URL.Path).Str("from", r.RemoteAddr).Int("status", status)
}

// Explain tells Logged that the request is refused, whatever its status, and whose it is.
func Explain(ctx context.Context, user, reason string) {
	if a, ok := ctx.Value(answerKey{}).(*answer); ok {
		a.user, a.reason = user, reason
	}
}

type answerKey struct{}

type answer struct {
	http.ResponseWriter
	status       int
	body         []byte // the start of an error's
	user, reason string
}

func (a *answer) WriteHeader(status int) {
	a.status = status
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(data []byte) (int, error) {
	if a.status >= http.StatusBadRequest {
		a.body = append(a.body, data[:min(len(data), maxField-len(a.body))]...)
	}
	return a.ResponseWriter.Write(data)
}

func (a *answer) Unwrap() http.ResponseWriter { return a.ResponseWriter }

// told reads plain text, or an error of OAuth (RFC 6749 5.2).
func (a *answer) told() string {
	var oauth struct {
		Description string `json:"error_description"`
	}
	_ = json.Unmarshal(a.body, &oauth) // plain text leaves it empty
	return cmp.Or(oauth.Description, strings.TrimSpace(string(a.body)))
}
