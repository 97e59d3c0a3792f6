package refusallog

import (
	"fmt"
	"net/http"

	"github.com/rs/zerolog"
)

// Line builds the log line of one refusal, with the field names that Record reads:
//
//	refusallog.New(log.Info()).User(user).HTTP(r).Status(403).Refused("not-a-member", reason)
//
// Each method adds its field even if the value is empty. Refused or Msg writes the line.
type Line struct{ event *zerolog.Event }

// New starts a line. The event sets the level, and may have fields that the record does not keep.
func New(event *zerolog.Event) Line { return Line{event} }

// User adds the user who is refused.
func (l Line) User(user string) Line { return Line{l.event.Str("user", user)} }

// Group adds the group that the refusal concerns.
func (l Line) Group(group string) Line { return Line{l.event.Str("group", group)} }

// Service adds the MC service.
func (l Line) Service(service fmt.Stringer) Line { return Line{l.event.Stringer("service", service)} }

// Method adds the SIP or HTTP method.
func (l Line) Method(method string) Line { return Line{l.event.Str("method", method)} }

// Status adds the SIP or HTTP status of the response.
func (l Line) Status(status int) Line { return Line{l.event.Int("status", status)} }

// Source adds the flow on which a SIP request arrived.
func (l Line) Source(flow fmt.Stringer) Line { return Line{l.event.Stringer("source", flow)} }

// From adds the address of an HTTP client.
func (l Line) From(address string) Line { return Line{l.event.Str("from", address)} }

// Path adds the path of an HTTP request.
func (l Line) Path(path string) Line { return Line{l.event.Str("path", path)} }

// Document adds the XCAP document.
func (l Line) Document(document string) Line { return Line{l.event.Str("document", document)} }

// HTTP adds the request's Method, Path and From. It leaves out the query, which may hold secrets.
func (l Line) HTTP(r *http.Request) Line {
	return l.Method(r.Method).Path(r.URL.Path).From(r.RemoteAddr)
}

// Refused writes the line for a refused request.
func (l Line) Refused(rule, reason string) { l.Msg("refused", rule, reason) }

// Msg writes the line with another message, such as "subscription ended". It
// leaves out an empty reason, for a message that explains itself.
func (l Line) Msg(message, rule, reason string) {
	l.event.Str("rule", rule)
	if reason != "" {
		l.event.Str("reason", reason)
	}
	l.event.Msg(message)
}
