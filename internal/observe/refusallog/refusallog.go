// Package refusallog logs refusals, and keeps a node's latest ones for the console.
//
// A refusal is a log event with a "rule" field. Code writes one with a Line. The
// node's logger passes every event to a Record, which keeps the refusals among them.
// So a procedure reports a refusal once, and the log and the console cannot disagree.
package refusallog

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/url"
	"slices"
	"strings"
	"time"

	"mcxd/internal/lib/ring"
)

const (
	size     = 2 << 20
	maxField = 1024
	overhead = 300 // of a Refusal and its place in the ring, in bytes
)

// Refusal is a refused request, or something that the server withdrew, such as an affiliation.
type Refusal struct {
	Time     time.Time `json:"time"`
	Event    string    `json:"event" doc:"What happened, in the words of the log"`
	User     string    `json:"user,omitempty"`
	Group    string    `json:"group,omitempty"`
	Service  string    `json:"service,omitempty"`
	Method   string    `json:"method,omitempty"`
	Document string    `json:"document,omitempty" doc:"The XCAP document or the path"`
	Source   string    `json:"source,omitempty" doc:"The address that the request came from"`
	Status   int       `json:"status,omitempty" doc:"The SIP or HTTP status, if a request was refused"`
	Rule     string    `json:"rule"`
	Reason   string    `json:"reason"`
}

// Entry is a refusal with its number, which rises by one with each refusal.
type Entry = ring.Entry[Refusal]

// Record holds the latest refusals. It is safe for concurrent use.
type Record struct {
	// OtherIdentities, if not nil, lists the IMPUs of an MC service ID and the reverse. Set it before Find.
	OtherIdentities func(user string) []string

	ring *ring.Ring[Refusal]
}

// NewRecord makes an empty record.
func NewRecord() *Record { return &Record{ring: ring.New[Refusal](size)} }

// Read parses a log event in JSON, and keeps it if it is a refusal.
func (r *Record) Read(line []byte) {
	var event struct {
		Refusal
		Message, From, Path string
	}
	if !bytes.Contains(line, []byte(`"rule":`)) {
		return
	}
	_ = json.Unmarshal(line, &event) // a field of another type is left out, and the others are read
	if event.Rule == "" {
		return
	}
	kept := event.Refusal
	kept.Time, kept.Event = time.Now(), event.Message
	kept.Source, kept.Document = cmp.Or(kept.Source, event.From), cmp.Or(kept.Document, event.Path)
	kept.Group = cmp.Or(kept.Group, groupOf(kept.Document))
	total := overhead
	for _, field := range kept.texts() {
		if len(*field) > maxField {
			*field = strings.ToValidUTF8((*field)[:maxField], "") + "…"
		}
		total += len(*field)
	}
	r.ring.Add(&kept, total)
}

func (r *Refusal) texts() []*string {
	return []*string{&r.Event, &r.User, &r.Group, &r.Service, &r.Method, &r.Document, &r.Source, &r.Rule, &r.Reason}
}

// groupOf returns the group ID in the path of a group document in the global tree.
func groupOf(document string) string {
	_, rest, _ := strings.Cut(document, "/global/byGroup")
	_, rest, _ = strings.Cut(rest, "/")
	escaped, _, _ := strings.Cut(rest, "/")
	group, _ := url.PathUnescape(escaped)
	return group
}

// Filter selects refusals. Each field that is set must be a substring of the
// refusal's field, in any letter case. User also finds that user's other identities.
type Filter struct {
	User, Group, Rule string
	Text              string // matches any field
}

// Find lists refusals, oldest first.
func (r *Record) Find(f Filter) []Entry {
	has := func(text, part string) bool {
		return part == "" || strings.Contains(strings.ToLower(text), strings.ToLower(strings.TrimSpace(part)))
	}
	var others []string
	if f.User != "" && r.OtherIdentities != nil {
		others = r.OtherIdentities(f.User)
	}
	return slices.DeleteFunc(r.ring.All(), func(entry Entry) bool {
		v := entry.Value
		ofUser := has(v.User, f.User) || slices.Contains(others, v.User)
		return !ofUser || !has(v.Group, f.Group) || !has(v.Rule, f.Rule) ||
			!slices.ContainsFunc(v.texts(), func(field *string) bool { return has(*field, f.Text) })
	})
}
