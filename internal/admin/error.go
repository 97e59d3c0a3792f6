package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
)

// Error is the body of every refusal.
type Error struct {
	Status   int       `json:"-"`
	Rule     string    `json:"-"` // for the log
	Title    string    `json:"error" doc:"The text of the HTTP status"`
	Reason   string    `json:"reason"`
	Findings []Finding `json:"findings,omitempty" doc:"The faults of an XML document that was sent"`
	Item     string    `json:"item,omitempty" doc:"The part of a batch that is at fault, such as users/0"`
}

// Refuse makes a refusal with an HTTP status.
func Refuse(status int, format string, args ...any) *Error {
	return &Error{Status: status, Title: http.StatusText(status), Reason: fmt.Sprintf(format, args...)}
}

// By names the rule that refuses.
func (e *Error) By(rule string) *Error {
	e.Rule = rule
	return e
}

func (e *Error) Error() string { return e.Reason }

// Send answers a request with the refusal.
func (e *Error) Send(w http.ResponseWriter) { SendJSON(w, e.Status, e) }

// SendJSON answers a request that does not pass through the API's operations.
func SendJSON[T DynamicData | Error](w http.ResponseWriter, status int, body *T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // a client that left needs no answer
}

// GetStatus implements huma.StatusError.
func (e *Error) GetStatus() int { return e.Status }

// Finding is an error in a document, or a warning about it.
type Finding struct {
	Line    int    `json:"line" doc:"Counted from 1. A finding about the whole document has that of its root"`
	Message string `json:"message"`
}

var linePrefix = regexp.MustCompile(`^line (\d+): `)

// FindingOf parses the "line N: " prefix of an XCAP reason. It uses line if the reason has no such prefix.
func FindingOf(reason string, line int) Finding {
	if m := linePrefix.FindStringSubmatch(reason); m != nil {
		line, _ = strconv.Atoi(m[1])
		reason = reason[len(m[0]):]
	}
	return Finding{line, reason}
}

// FindingsOf is FindingOf for several.
func FindingsOf(reasons []string, line int) (findings []Finding) {
	for _, reason := range reasons {
		findings = append(findings, FindingOf(reason, line))
	}
	return findings
}
