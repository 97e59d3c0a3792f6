package refusallog

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

type stringer string

func (s stringer) String() string { return string(s) }

type recordWriter struct{ *Record }

func (w recordWriter) Write(line []byte) (int, error) {
	w.Read(line)
	return len(line), nil
}

func TestALoggedRefusalIsReadBackWhole(t *testing.T) {
	const (
		alice, fire = "sip:alice@example.org", "sip:fire@example.org"
		reason      = "\"quoted\"\n<é>"
		document    = "org.openmobilealliance.groups/global/byGroupID/sip%3Afire@example.org"
	)
	request := httptest.NewRequest(http.MethodPut, "/api/users?token=secret", nil)
	serve := func(handler http.HandlerFunc) func(zerolog.Logger) {
		return func(log zerolog.Logger) { Logged(log, "r", handler).ServeHTTP(httptest.NewRecorder(), request) }
	}
	overHTTP := func(user string, status int, reason string) Refusal {
		return Refusal{
			Event: "refused", User: user, Method: "PUT", Document: "/api/users", Source: request.RemoteAddr,
			Status: status, Rule: "r", Reason: reason,
		}
	}
	for name, c := range map[string]struct {
		write func(zerolog.Logger)
		want  Refusal
	}{
		"an HTTP request": {
			func(log zerolog.Logger) { New(log.Info()).User(alice).HTTP(request).Status(403).Refused("r", reason) },
			overHTTP(alice, 403, reason),
		},
		"a SIP request": {
			func(log zerolog.Logger) {
				New(log.Info()).User(alice).Group(fire).Method("INVITE").Status(486).
					Source(stringer("udp 192.0.2.1:5060")).Refused("r", reason)
			},
			Refusal{
				Event: "refused", User: alice, Group: fire, Method: "INVITE", Source: "udp 192.0.2.1:5060",
				Status: 486, Rule: "r", Reason: reason,
			},
		},
		"a procedure": {
			func(log zerolog.Logger) {
				New(log.Info().Str("client", "c")).Service(stringer("mcptt")).Msg("de-affiliated", "r", reason)
			},
			Refusal{Event: "de-affiliated", Service: "mcptt", Rule: "r", Reason: reason},
		},
		"a group's document": {
			func(log zerolog.Logger) { New(log.Warn()).Document(document).Msg("left out", "r", "") },
			Refusal{Event: "left out", Group: fire, Document: document, Rule: "r"},
		},
		"a handler's plain text": {
			serve(func(w http.ResponseWriter, _ *http.Request) { http.Error(w, reason, http.StatusNotFound) }),
			overHTTP("", 404, reason),
		},
		"a handler's OAuth error": {
			serve(func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(http.StatusBadRequest)
				_, _ = io.WriteString(w, `{"error":"invalid_grant","error_description":"expired"}`)
			}),
			overHTTP("", 400, "expired"),
		},
		"a handler's explanation": {
			serve(func(_ http.ResponseWriter, r *http.Request) { Explain(r.Context(), alice, reason) }),
			overHTTP(alice, 200, reason),
		},
	} {
		record := NewRecord()
		c.write(zerolog.New(recordWriter{record}))
		entries := record.Find(Filter{})
		if len(entries) != 1 {
			t.Errorf("%s: %d entries", name, len(entries))
			continue
		}
		got := *entries[0].Value
		if got.Time = (time.Time{}); got != c.want {
			t.Errorf("%s:\n got %+v\nwant %+v", name, got, c.want)
		}
	}
}
