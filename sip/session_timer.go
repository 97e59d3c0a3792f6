package sip

import (
	"slices"
	"strings"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

// The session interval, in seconds, as RFC 4028 4 bounds and recommends it.
const (
	minInterval     = 90
	defaultInterval = 1800
)

// maxInterval bounds a peer's Min-SE, and so how long a vanished device holds its session.
const maxInterval = 7200

// sessionTimer holds the negotiated values of RFC 4028. Every session has them, since nothing else ends
// the session of a device that has vanished. If the peer does not support the extension, we are the
// refresher.
type sessionTimer struct {
	interval  uint32
	minimum   uint32 // the peer's Min-SE, or 0
	weRefresh bool   // we are the refresher
}

// secondsIn reads a header of delta-seconds with parameters. It returns 0 if there is none.
func secondsIn(m *sipmsg.Message, name string) (uint32, sipmsg.Params, error) {
	if m.Count(name) == 0 {
		return 0, "", nil
	}
	value, params := sipmsg.CutParams(m.Get(name))
	n, err := sipmsg.ParseSeconds(value)
	if err != nil {
		return 0, "", Refuse(400, "the %s header: %v", name, err)
	}
	return max(n, 1), params, nil
}

func supportsTimer(r *Request) bool {
	return slices.ContainsFunc(append(r.List("Supported"), r.List("Require")...), func(option string) bool {
		return strings.EqualFold(option, "timer")
	})
}

// negotiateTimer returns the values that we grant to an INVITE or UPDATE (RFC 4028 9).
func negotiateTimer(r *Request) (t sessionTimer, err error) {
	asked, params, err := secondsIn(r.msg, "Session-Expires")
	if err != nil {
		return t, err
	}
	if t.minimum, _, err = secondsIn(r.msg, "Min-SE"); err != nil {
		return t, err
	}
	if t.minimum > maxInterval { // an interval below Min-SE may not be granted
		return t, Refuse(403, "Min-SE may be at most %d", maxInterval)
	}
	if asked != 0 && asked < minInterval && supportsTimer(r) {
		return t, Refuse(422, "Session-Expires must be at least %d", minInterval).With("Min-SE", seconds(minInterval))
	}
	if t.interval = max(defaultInterval, t.minimum); asked != 0 {
		t.interval = max(min(asked, t.interval), minInterval)
	}
	t.weRefresh = !supportsTimer(r) || strings.EqualFold(params.Get("refresher"), "uas")
	return t, nil
}

func (t sessionTimer) header(refresherIsClient bool) Header {
	refresher := "uas"
	if refresherIsClient {
		refresher = "uac"
	}
	return Header{Name: "Session-Expires", Value: seconds(t.interval) + ";refresher=" + refresher}
}

// responseHeaders returns the headers of our 2xx.
func (t sessionTimer) responseHeaders(r *Request) []Header {
	if !supportsTimer(r) {
		return []Header{t.header(!t.weRefresh)}
	}
	return []Header{t.header(!t.weRefresh), {Name: "Require", Value: "timer"}}
}

// requestHeaders returns the headers of our request. The first leaves the refresher to the peer.
func (t sessionTimer) requestHeaders(first bool) []Header {
	headers := []Header{t.header(t.weRefresh)}
	if first {
		headers[0].Value = seconds(t.interval)
	}
	if t.minimum != 0 {
		headers = append(headers, Header{Name: "Min-SE", Value: seconds(max(t.minimum, minInterval))})
	}
	return headers
}

// afterResponse returns the values after a 2xx to our request (RFC 4028 7.2).
func (t sessionTimer) afterResponse(response *sipmsg.Message) sessionTimer {
	granted, params, _ := secondsIn(response, "Session-Expires")
	if t.weRefresh = !strings.EqualFold(params.Get("refresher"), "uas"); granted != 0 {
		t.interval = max(min(granted, t.interval), minInterval)
	}
	return t
}

// raise handles a 422, and reports whether its Min-SE is a longer interval that we accept.
func (t *sessionTimer) raise(response *sipmsg.Message) bool {
	minimum, _, _ := secondsIn(response, "Min-SE")
	if minimum <= t.interval || minimum > maxInterval {
		return false
	}
	t.interval, t.minimum = minimum, minimum
	return true
}

// restartTimer runs after each session refresh (RFC 4028 10).
func (c *Session) restartTimer(t sessionTimer) {
	if c.ended {
		return
	}
	c.timer = t
	second := 2 * c.server.config.t1
	interval := time.Duration(t.interval) * second
	c.expiry.set(c, interval-min(32*second, interval/3), func() { c.end("the session was not refreshed") })
	if c.refresh.stop(); !t.weRefresh {
		return
	}
	c.expiry.set(c, interval, func() { c.end("the session could not be refreshed") })
	c.refresh.set(c, interval/2, func() {
		x := &sessionRequest{method: "INVITE"}
		if c.allowsUpdate {
			x.method = "UPDATE"
		}
		c.enqueue(x)
	})
}
