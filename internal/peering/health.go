package peering

import (
	"time"

	"mcxd/internal/mc/ident"
)

// State is how well a peer serves us.
type State string

// The states.
const (
	Unknown  State = "unknown"
	Up       State = "up"
	Degraded State = "degraded" // some requests fail, or its XCAP server does
	Refusing State = "refusing" // it answers, but does not accept us as a peer
	Down     State = "down"
)

// Cause classifies why a peer is not Up. That of an XCAP server has the prefix "xcap-".
type Cause string

// The causes.
const (
	NoAnswer     Cause = "no-answer"
	Timeout      Cause = "timeout"     // 408 or 504: a proxy has had no answer
	Unavailable  Cause = "unavailable" // 503, or HTTP's 429
	ServerError  Cause = "server-error"
	Unauthorised Cause = "unauthorised"
)

// Health is what is known of one SIP next hop, and of the XCAP server of the GMS that it leads to.
type Health struct {
	Role   Role      `json:"role"`
	Domain string    `json:"domain"`
	Hop    Hop       `json:"hop"`
	State  State     `json:"state"`
	Since  time.Time `json:"since"`
	Cause  Cause     `json:"cause,omitempty"`
	Reason string    `json:"reason,omitempty"` // the cause in words
	// RetryAt is when requests resume after a Retry-After.
	RetryAt time.Time `json:"retry_at,omitzero"`
}

// Health lists every hop of every peer.
func (p *Peers) Health() (all []Health) {
	for _, peer := range p.All() {
		p.mu.Lock()
		for _, hop := range peer.Hops() {
			all = append(all, *p.health[hopKey{peer, hop}])
		}
		p.mu.Unlock()
	}
	return all
}

// Down reports whether the hop towards one of a peer's identities is silent, so that a request would only
// time out.
func (p *Peers) Down(peer *Peer, uri ident.URI) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.Link(peer, peer.HopTo(uri)).silent
}

// updateHealth derives a hop's Health from its links, and logs a change of state. p.mu is held.
func (p *Peers) updateHealth(peer *Peer, hop Hop) {
	now := time.Now()
	state, f := p.Link(peer, hop).assess(now)
	if xcap := p.xcap[peer]; xcap != nil && xcap.hop == hop && state == Up {
		if state, f = xcap.assess(now); f.cause != "" {
			state, f.cause, f.reason = Degraded, "xcap-"+f.cause, "its XCAP server "+f.reason
		}
	} else if f.cause != "" {
		f.reason = "it " + f.reason
	}
	h := p.health[hopKey{peer, hop}]
	if h.Cause, h.Reason, h.RetryAt = f.cause, f.reason, f.retryAt; h.State == state {
		return
	}
	h.State, h.Since = state, now
	if f.cause == "" {
		p.log.Info().Str("hop", string(hop)).Msgf("%s is %s", peer, state)
	} else {
		p.log.Warn().Str("hop", string(hop)).Str("reason", f.reason).Msgf("%s is %s", peer, state)
	}
}
