// Package trace keeps a node's recent SIP and XCAP messages.
//
// A message is masked, then summarised, then put in a ring that is bounded in
// bytes, so no credential is ever kept. Messages form threads: a request with
// its responses, or a whole call. A filter selects threads, so a response stays
// with its request even if it names no user.
package trace

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"mcxd/internal/lib/mask"
	"mcxd/internal/lib/ring"
)

const (
	// maxKept is how much of a message is kept. Wireshark reads no packet over 256 KiB.
	maxKept = 240 << 10
	// maxSummary bounds each field that describes a message.
	maxSummary = 200
	overhead   = 400 // of a Message and its place in the ring, in bytes
)

// Protocol is what a message is written in.
type Protocol string

// The protocols.
const (
	SIP  Protocol = "SIP"
	HTTP Protocol = "HTTP"
)

// Transport is what carried a message.
type Transport string

// The transports.
const (
	UDP Transport = "UDP"
	TCP Transport = "TCP"
	TLS Transport = "TLS"
)

// Message is one request or response.
type Message struct {
	Time          time.Time
	Protocol      Protocol
	Transport     Transport
	Sent          bool
	Local, Remote netip.AddrPort

	Method  string // in a response, that of the request
	Status  int    // 0 in a request
	Summary string // such as "PUBLISH presence" or "200 OK"
	Party   string // the identity at the remote end, if the message shows it
	// Data is the masked message. It is Partial if its body is not as long as it says.
	Data    []byte
	Partial bool

	thread string
	names  string // see namesIn
}

// Entry is a message with its number, which rises by one with each message.
type Entry = ring.Entry[Message]

// Trace is safe for concurrent use.
type Trace struct {
	// OtherIdentities, if not nil, lists the IMPUs of an MC service ID and the reverse. Set it before Find.
	OtherIdentities func(id string) []string

	messages  *ring.Ring[Message]
	keep      int
	pings     pings
	exchanges atomic.Uint64 // numbers the threads of HTTP
}

// New makes a trace of that many bytes.
func New(size int) *Trace {
	return &Trace{messages: ring.New[Message](size), keep: min(maxKept, size/4)}
}

// masked copies as much of a message as is kept.
func (t *Trace) masked(data []byte) []byte {
	data = bytes.Clone(data[:min(len(data), t.keep)])
	mask.Mask(data)
	return data
}

// blankEncoded hides a body in which Mask cannot see credentials, but Wireshark could.
func blankEncoded(contentEncoding string, body []byte) {
	if contentEncoding != "" && !strings.EqualFold(contentEncoding, "identity") {
		mask.Blank(body)
	}
}

// shorten truncates the descriptive fields. It copies them, so that the texts they were cut from can be freed.
func (m *Message) shorten() {
	for _, field := range []*string{&m.Method, &m.Summary, &m.Party, &m.thread} {
		*field = strings.Clone((*field)[:min(len(*field), maxSummary)])
	}
}

func (t *Trace) add(m *Message) {
	m.Local, m.Remote = sameFamily(m.Local, m.Remote)
	m.names = namesIn(string(m.Data) + " " + m.Party)
	t.messages.Add(m, overhead+cap(m.Data)+len(m.Method)+len(m.Summary)+len(m.Party)+len(m.thread)+len(m.names))
}

// sameFamily returns both addresses in the remote one's IP family. The local
// address of a socket that listens on every address may be of the other family.
func sameFamily(local, remote netip.AddrPort) (netip.AddrPort, netip.AddrPort) {
	ours, theirs := local.Addr().Unmap(), remote.Addr().Unmap()
	if !theirs.IsValid() {
		theirs = netip.IPv4Unspecified()
	}
	switch {
	case theirs.Is4() && !ours.Is4():
		ours = netip.IPv4Unspecified()
	case theirs.Is6() && !ours.Is6():
		ours = netip.IPv6Unspecified()
	}
	return netip.AddrPortFrom(ours, local.Port()), netip.AddrPortFrom(theirs, remote.Port())
}

// Get returns the message with that number, or nil if it is not kept.
func (t *Trace) Get(number uint64) *Message { return t.messages.Get(number) }

// Find lists, oldest first, the threads that name every one of the users and
// groups. Each is an ID, or the part of one before the @. An empty one is ignored.
// A user is also found by its other identities.
func (t *Trace) Find(ids ...string) []Entry {
	entries := t.messages.All()
	for _, id := range ids {
		if id = strings.TrimSpace(id); id == "" {
			continue
		}
		wanted, threads := []string{searchFor(id)}, map[string]bool{}
		if t.OtherIdentities != nil {
			for _, other := range t.OtherIdentities(id) {
				wanted = append(wanted, searchFor(other))
			}
		}
		for _, entry := range entries {
			names := entry.Value.names
			if slices.ContainsFunc(wanted, func(name string) bool { return strings.Contains(names, name) }) {
				threads[entry.Value.thread] = true
			}
		}
		entries = slices.DeleteFunc(entries, func(entry Entry) bool { return !threads[entry.Value.thread] })
	}
	return entries
}
