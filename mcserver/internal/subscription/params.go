// Package subscription serves the presence and poc-settings events.
//
// A SUBSCRIBE is checked once and reduced to Params, which the SIP server stores with
// the dialog. A watcher is made from them, also after a restart. A commit wakes the
// watcher, which checks the subscriber's rights again and renders the current state, so
// changes merge behind a slow subscriber. No procedure sends a NOTIFY itself. Watchers
// of one group share a view, so its document is rendered once for each change.
package subscription

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// kind is what a subscription is about. The values are stored.
type kind uint8

const (
	userAffiliations kind = iota
	groupData
	userSettings
	userAliases
	aliasUsers
	partnerUserTuple // a serving server follows one of its users in our group
	atPartner        // our user follows a partner's group or user
)

// maxFilterTuples bounds what a filter makes the server store.
const maxFilterTuples = 64

// Params is what a subscription is for.
type Params struct {
	Kind       kind       `cbor:"1,keyasint,omitempty"`
	Service    service.ID `cbor:"2,keyasint,omitempty"`
	Subscriber ident.User `cbor:"3,keyasint"`
	Target     ident.URI  `cbor:"4,keyasint"`
	// Spelling is Target as the subscriber wrote it, if that differs. MCOP compares
	// the entity of a NOTIFY with its own ID as a string.
	Spelling string `cbor:"5,keyasint,omitempty"`
	// Tuples are the clients, or for a group the users, that a filter names.
	Tuples []string `cbor:"6,keyasint,omitempty"`
	// Endpoint is the subscribing client, and Client is its ID if it sent one.
	Endpoint sip.Endpoint `cbor:"7,keyasint"`
	Client   ident.Client `cbor:"8,keyasint,omitempty"`
	// Bound says that the IMPU is the subscriber's only while the subscriber is logged on.
	Bound bool `cbor:"9,keyasint,omitempty"`
	// Since is the time of the target's last PUBLISH before the subscription.
	Since store.Instant `cbor:"10,keyasint,omitempty"`
	// Items are the wanted items of a group's dynamic data. None means all.
	Items sipbody.Items `cbor:"11,keyasint,omitempty"`
	// GMS says that the subscriber is this system's GMS, and not a user.
	GMS bool `cbor:"12,keyasint,omitempty"`
	// Partner is the domain of the partner that subscribes for its user.
	Partner string `cbor:"13,keyasint,omitempty"`
	// Fetched is the partner's document that answers a fetch.
	Fetched string `cbor:"14,keyasint,omitempty"`
}

// entity returns the entity of the NOTIFYs' PIDF documents.
func (p *Params) entity() string { return cmp.Or(p.Spelling, string(p.Target)) }

func (p *Params) wants(tuple string) bool {
	return len(p.Tuples) == 0 || slices.Contains(p.Tuples, tuple)
}

// ownTuple reports whether the filter asks a group only for the subscriber's affiliation.
func (p *Params) ownTuple() bool {
	return slices.Equal(p.Tuples, []string{string(p.Subscriber)}) && p.Items == sipbody.AffiliationItem
}

// own reports whether the subscriber subscribes to its own state.
func (p *Params) own() bool {
	return p.Kind != groupData && p.Kind != aliasUsers && p.Target == ident.URI(p.Subscriber)
}

// applyFilter reads the request's filter (RFC 4661), if it has one.
func (p *Params) applyFilter(r *sip.Request) error {
	body, ok := r.Part(sipbody.FilterType)
	if !ok {
		return nil
	}
	filter, err := sipbody.ReadFilter(body)
	if err != nil {
		return refuse.BadBody(err)
	}
	tooLong := func(id string) bool { return len(id) > ident.MaxLength }
	if len(filter.Tuples) > maxFilterTuples || slices.ContainsFunc(filter.Tuples, tooLong) {
		return sip.Refuse(488, "the filter may name %d tuples, each of at most %d bytes", maxFilterTuples, ident.MaxLength)
	}
	p.Tuples, p.Items = filter.Tuples, filter.Items
	namesUsers := p.Kind == groupData || p.Kind == aliasUsers || p.Kind == partnerUserTuple
	for i, id := range p.Tuples {
		if user, err := ident.ParseUser(id); err == nil && namesUsers {
			p.Tuples[i] = string(user)
		}
	}
	return nil
}
