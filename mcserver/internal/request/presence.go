package request

import (
	"slices"

	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// Presence is a presence PUBLISH, which replaces, refreshes or ends a client's set of
// groups or of functional aliases.
type Presence struct {
	*Request
	Aliases  bool                 // it is about functional aliases
	Document *sipbody.Publication // nil if there is no body
	Tuple    sipbody.Tuple
}

// SIP returns the underlying SIP request.
func (p *Presence) SIP() *sip.Request { return p.Request.Request }

// IsRemoval reports whether the request has Expires: 0.
func (p *Presence) IsRemoval() bool {
	lifetime, stated := p.Expires()
	return stated && lifetime == 0
}

// Presence reads the request's PIDF body.
func (q *Request) Presence() (*Presence, error) {
	if err := q.RequireTarget(); err != nil {
		return nil, err
	}
	p := &Presence{Request: q}
	body, ok := q.Part(sipbody.PresenceType)
	if !ok {
		if !p.IsRemoval() && q.Header("SIP-If-Match") == "" {
			return nil, refuse.MissingBody(sipbody.PresenceType)
		}
		return p, nil
	}
	var err error
	if p.Document, err = sipbody.ReadPublication(q.Service, body); err != nil {
		return nil, refuse.BadBody(err)
	}
	p.Aliases = p.Document.Aliases
	tuples := p.Document.Tuples
	switch own := slices.IndexFunc(tuples, func(t sipbody.Tuple) bool { return t.Client == q.Info.Client }); {
	case len(tuples) == 1:
		p.Tuple = tuples[0]
	case own >= 0:
		p.Tuple = tuples[own]
	case len(tuples) > 0 || !p.IsRemoval():
		return nil, sip.Refuse(403, "the PIDF body has %d tuples, but needs one whose id is the client ID", len(tuples))
	}
	return p, nil
}
