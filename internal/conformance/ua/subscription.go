package ua

import (
	"slices"
	"strconv"
	"strings"
)

// longestLifetime is the most seconds that fit 31 bits as milliseconds, which
// is how the MCOP SDK stores them.
const longestLifetime = 2147483

// Subscription is the subscriber's side of a dialog. It checks every NOTIFY against
// RFC 6665, and against what real clients need.
type Subscription struct {
	Last *Message // the latest NOTIFY that Next returned

	client   *Client
	accepted *Message // the first 200
	event    string
}

// Subscribe sends a SUBSCRIBE that must be accepted.
func (c *Client) Subscribe(request *Message) *Subscription {
	c.t.Helper()
	return c.Subscribed(request.Get("Event"), c.Do(request, 200))
}

// Subscribed follows the dialog that a 200 has made.
func (c *Client) Subscribed(event string, accepted *Message) *Subscription {
	c.t.Helper()
	if accepted.Get("Contact") == "" || accepted.Get("Expires") == "" || Param(accepted.Get("To"), "tag") == "" {
		c.t.Fatalf("the 200 to a SUBSCRIBE needs Contact, Expires and a To tag:\n%s", accepted)
	}
	return &Subscription{client: c, accepted: accepted, event: event}
}

// Refresh returns a SUBSCRIBE in the dialog, with no body.
func (s *Subscription) Refresh() *Message {
	m := s.client.Request("SUBSCRIBE").Set("Event", s.event).Set("Expires", Forever).
		Set("Contact", "<"+s.client.Contact()+">")
	target, _, _ := strings.Cut(strings.TrimPrefix(s.accepted.Get("Contact"), "<"), ">")
	m.Start = "SUBSCRIBE " + target + " SIP/2.0"
	for _, name := range []string{"From", "To", "Call-ID"} {
		m.Set(name, s.accepted.Get(name))
	}
	return m
}

// Next waits for the dialog's next NOTIFY.
func (s *Subscription) Next() *Message {
	s.client.t.Helper()
	m := s.client.Await("NOTIFY", s.owns)
	if fault := s.fault(m); fault != "" {
		s.client.t.Fatalf("this NOTIFY %s:\n%s", fault, m)
	}
	s.Last = m
	return m
}

// Pending reports whether a NOTIFY has arrived that Next has not returned yet.
func (s *Subscription) Pending() bool { return slices.ContainsFunc(s.client.Waiting(), s.owns) }

func (s *Subscription) owns(m *Message) bool {
	return m.Method() == "NOTIFY" && m.Get("Call-ID") == s.accepted.Get("Call-ID")
}

func (s *Subscription) fault(m *Message) string {
	state := m.Get("Subscription-State")
	remaining, err := strconv.Atoi(Param(state, "expires"))
	sameParty := func(a, b string) bool {
		bare := strings.NewReplacer("<", "", ">", "")
		return bare.Replace(m.Get(a)) == bare.Replace(s.accepted.Get(b))
	}
	switch {
	case m.Arrival < s.accepted.Arrival && m.Over == s.accepted.Over:
		return "overtook the 200"
	case !sameParty("To", "From") || !sameParty("From", "To"):
		return "does not have the dialog's From and To"
	case s.Last != nil && m.CSeq() <= s.Last.CSeq():
		return "has no higher CSeq than " + s.Last.Get("CSeq")
	case s.Ended():
		return "came after the last one"
	case m.Get("Event") != s.event || m.Get("Contact") == "":
		return "lacks its Event or Contact"
	case strings.HasPrefix(m.Get("Content-Type"), "multipart/") && s.event != "conference":
		return "is a multipart"
	case !strings.HasPrefix(state, "terminated") && (err != nil || remaining > longestLifetime):
		return "does not have a usable expires in Subscription-State"
	}
	return ""
}

// Ended reports whether the NOTIFY in Last ended the subscription.
func (s *Subscription) Ended() bool {
	return s.Last != nil && strings.HasPrefix(s.Last.Get("Subscription-State"), "terminated")
}

// Presence reads the last NOTIFY. One without a body says nothing.
func (s *Subscription) Presence() *Presence {
	s.client.t.Helper()
	if s.Last.Body == "" {
		return &Presence{}
	}
	read, body := s.client.Service.ReadPresence, s.Last.Body
	if parts, _ := s.Last.Parts(); s.event == "conference" && len(parts) == 2 {
		read, body = ReadConference, parts[1].Body
	}
	p, err := read(body)
	if err != nil {
		s.client.t.Fatalf("%v, in:\n%s", err, s.Last)
	}
	return p
}
