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
// makes. Unless the handler calls Explain, the reason is taken from the response body.
func Logged(log zerolog.Logger, rule string, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		rec := &recorder{ResponseWriter: w, status: http.StatusOK}
		handler.ServeHTTP(rec, r.WithContext(context.WithValue(r.Context(), recorderKey{}, rec)))
		if rec.status >= http.StatusBadRequest || rec.reason != "" {
			reason := cmp.Or(rec.reason, rec.bodyReason())
			New(log.Info()).HTTP(r).Status(rec.status).User(rec.user).Refused(rule, reason)
		}
	})
}

// Explain marks the request as refused, whatever its status, and sets the user and reason that Logged logs.
func Explain(ctx context.Context, user, reason string) {
	if rec, ok := ctx.Value(recorderKey{}).(*recorder); ok {
		rec.user, rec.reason = user, reason
	}
}

type recorderKey struct{}

// recorder notes what a handler responds.
type recorder struct {
	http.ResponseWriter
	status       int
	body         []byte // the start of an error response's body
	user, reason string
}

func (rec *recorder) WriteHeader(status int) {
	rec.status = status
	rec.ResponseWriter.WriteHeader(status)
}

func (rec *recorder) Write(data []byte) (int, error) {
	if rec.status >= http.StatusBadRequest {
		rec.body = append(rec.body, data[:min(len(data), maxField-len(rec.body))]...)
	}
	return rec.ResponseWriter.Write(data)
}

func (rec *recorder) Unwrap() http.ResponseWriter { return rec.ResponseWriter }

// bodyReason returns the body's plain text, or the description of an OAuth error (RFC 6749 5.2).
func (rec *recorder) bodyReason() string {
	var oauth struct {
		Description string `json:"error_description"`
	}
	_ = json.Unmarshal(rec.body, &oauth) // plain text leaves it empty
	return cmp.Or(oauth.Description, strings.TrimSpace(string(rec.body)))
}
