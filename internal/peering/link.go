package peering

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

const (
	// maxRetryAfter bounds how long one response can stop our requests.
	maxRetryAfter = time.Minute
	// maxAwait is the longest that a request waits for the end of a Retry-After, rather than failing.
	maxAwait = 5 * time.Second
	// faultLifetime is how long a failed request counts against a peer whose probes succeed.
	faultLifetime = 30 * time.Second
)

// Link holds the results of our requests to one SIP next hop or one XCAP server.
//
// Probes alone would mislead: a proxy may answer them for a server that is dead, and a server may answer
// them but refuse everything else, or challenge only them.
type Link struct {
	peers *Peers
	peer  *Peer
	hop   Hop // whose Health it is part of

	probed  bool
	probe   fault            // of the latest probe
	failed  map[string]fault // of the latest other request, by method
	served  bool             // another request has succeeded since the probes' result changed
	heard   time.Time        // when the latest message came
	silent  bool             // nothing has come since the start of a probe that failed
	retryAt time.Time
}

// Link returns the link to one of a peer's SIP next hops.
func (p *Peers) Link(peer *Peer, hop Hop) *Link { return p.hops[hopKey{peer, hop}] }

// Result is how one request ended.
type Result struct {
	Method string
	// Probe is when the request was sent, if it is a probe.
	Probe time.Time
	// Err says why there is no response. Otherwise the remaining fields describe that.
	Err        error
	Status     int
	RetryAfter time.Duration
	Warning    string
}

// fault is a Result that counts against the peer. The zero value is none.
type fault struct {
	cause       Cause
	reason      string // a predicate, whose subject is the peer
	at, retryAt time.Time
}

func (r *Result) cause() Cause {
	probe := !r.Probe.IsZero()
	switch status := r.Status; {
	case r.Err != nil:
		return NoAnswer
	case status == 408, status == 504:
		return Timeout
	case status == 503, status == 429, status == 480 && probe:
		return Unavailable
	case status == 401, status == 407, status == 403 && probe: // another 403 is about one user or group
		return Unauthorised
	// A proxy turns a 503 into 500 (RFC 3261 16.7). Kamailio sends 477 or 478 if it cannot reach the server.
	case status == 500, status == 502, status == 477, status == 478, status == 483:
		return ServerError
	}
	return ""
}

func (r *Result) fault(now time.Time) fault {
	f := fault{cause: r.cause(), at: now}
	switch f.cause {
	case "":
		return fault{}
	case NoAnswer:
		f.reason = fmt.Sprintf("does not answer %s: %v", r.Method, r.Err)
		return f
	case Unavailable:
		if r.RetryAfter > 0 && r.Status != 480 {
			f.retryAt = now.Add(min(r.RetryAfter, maxRetryAfter))
		}
	}
	if f.reason = fmt.Sprintf("answers %d to %s", r.Status, r.Method); r.Warning != "" {
		f.reason += fmt.Sprintf(": %.200s", sipmsg.Printable(strings.ToValidUTF8(r.Warning, "?")))
	}
	return f
}

// Note records the result of a request.
func (l *Link) Note(r Result) {
	now := time.Now()
	f := r.fault(now)
	l.peers.mu.Lock()
	defer l.peers.mu.Unlock()
	if r.Err == nil {
		l.heard, l.silent = now, false
	}
	if f.retryAt.After(l.retryAt) {
		l.retryAt = f.retryAt
	}
	switch {
	case !r.Probe.IsZero():
		if f.cause != l.probe.cause { // the peer has changed, so earlier results say nothing
			l.failed, l.served = nil, false
		}
		l.probed, l.probe, l.silent = true, f, r.Err != nil && l.heard.Before(r.Probe)
	case f.cause == "":
		delete(l.failed, r.Method)
		l.served = true
	case l.failed == nil:
		l.failed = map[string]fault{r.Method: f}
	default:
		l.failed[r.Method] = f
	}
	l.peers.updateHealth(l.peer, l.hop)
}

// NoteRequest records that the peer has sent us a request. That shows that it runs, but not that our
// requests reach it.
func (l *Link) NoteRequest() {
	l.peers.mu.Lock()
	defer l.peers.mu.Unlock()
	if l.heard = time.Now(); l.silent {
		l.silent = false
		l.peers.updateHealth(l.peer, l.hop)
	}
}

// assess returns the link's state, and the fault that explains it.
func (l *Link) assess(now time.Time) (State, fault) {
	switch cause := l.probe.cause; {
	case cause == "", cause == Unauthorised && l.served:
	case cause == Unauthorised:
		return Refusing, l.probe
	case cause == NoAnswer && !l.silent:
		return Degraded, l.probe
	default:
		return Down, l.probe
	}
	state, worst := Unknown, fault{}
	if l.probed {
		state = Up
	}
	for _, method := range slices.Sorted(maps.Keys(l.failed)) {
		switch f := l.failed[method]; {
		case f.cause == Unauthorised: // only a success can show that it is over
			return Refusing, f
		case now.Before(f.retryAt):
			return Down, f
		case f.retryAt.IsZero() && now.Sub(f.at) < faultLifetime:
			state, worst = Degraded, f
		default:
			delete(l.failed, method)
		}
	}
	return state, worst
}

// RetryAfter returns what is left of the peer's Retry-After, or 0.
func (l *Link) RetryAfter() time.Duration {
	l.peers.mu.Lock()
	defer l.peers.mu.Unlock()
	return max(time.Until(l.retryAt), 0)
}

// Await waits for the end of the peer's Retry-After. It fails at once if that would leave the request too
// little time.
func (l *Link) Await(ctx context.Context) error {
	left := l.RetryAfter()
	if left == 0 {
		return nil
	}
	if deadline, ok := ctx.Deadline(); left > maxAwait || ok && left > time.Until(deadline)/2 {
		return fmt.Errorf("it is unavailable, and asks us to wait another %s", left.Round(100*time.Millisecond))
	}
	select {
	case <-time.After(left):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Probe calls probe at each interval until the context ends. After a Retry-After it calls resume, and leaves
// one interval to other requests: a peer that refuses only the probes would otherwise never get any.
func (l *Link) Probe(ctx context.Context, interval time.Duration, probe, resume func()) {
	for paused := false; ctx.Err() == nil; {
		began, wait := time.Now(), interval
		switch left := l.RetryAfter(); {
		case left > 0:
			wait, paused = left, true
		case paused:
			paused = false
			resume()
		default:
			if probe(); l.RetryAfter() > 0 {
				continue
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait - time.Since(began)):
		}
	}
}
