package mcserver

import (
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// watched is the kind of thing that a subscription is about. The values are stored.
type watched uint8

const (
	userAffiliations watched = iota
	groupData
	userSettings
	userAliases
	aliasUsers
	visitorTuple // a partner follows one of its users in our group
	atPartner    // our user follows a partner's group or user
)

// maxFilterTuples bounds what a filter makes us store.
const maxFilterTuples = 64

// terms is what a subscription is for.
type terms struct {
	Kind       watched    `cbor:"1,keyasint,omitempty"`
	Service    service.ID `cbor:"2,keyasint,omitempty"`
	Subscriber ident.User `cbor:"3,keyasint"`
	Target     ident.URI  `cbor:"4,keyasint"`
	// Spelling is Target as the subscriber wrote it, if that differs. MCOP
	// compares the entity of a NOTIFY with its own ID as a string.
	Spelling string `cbor:"5,keyasint,omitempty"`
	// Tuples are the clients, or for a group the users, that a filter names.
	Tuples []string `cbor:"6,keyasint,omitempty"`
	// Endpoint is the subscribing device, and Client its ID if it gave one.
	Endpoint sip.Endpoint `cbor:"7,keyasint"`
	Client   ident.Client `cbor:"8,keyasint,omitempty"`
	// Bound says that the SIP identity is the subscriber's only while it is logged on.
	Bound bool `cbor:"9,keyasint,omitempty"`
	// Since is the time of the target's last PUBLISH before the subscription.
	Since store.Instant `cbor:"10,keyasint,omitempty"`
	// Items are the wanted items of a group's dynamic data. None means all.
	Items sipbody.Items `cbor:"11,keyasint,omitempty"`
	// GMS says that the subscriber is this system's GMS, and no user.
	GMS bool `cbor:"12,keyasint,omitempty"`
	// Partner is the domain of the partner that subscribes for its user.
	Partner string `cbor:"13,keyasint,omitempty"`
	// Fetched is the partner's document that answers a fetch.
	Fetched string `cbor:"14,keyasint,omitempty"`
}

func (t *terms) entity() string {
	if t.Spelling != "" {
		return t.Spelling
	}
	return string(t.Target)
}

func (t *terms) wants(tuple string) bool {
	return len(t.Tuples) == 0 || slices.Contains(t.Tuples, tuple)
}

// ownTuple reports whether the filter asks a group only for the subscriber's affiliation.
func (t *terms) ownTuple() bool {
	return slices.Equal(t.Tuples, []string{string(t.Subscriber)}) && t.Items == sipbody.AffiliationItem
}

func (t *terms) own() bool {
	return t.Kind != groupData && t.Kind != aliasUsers && t.Target == ident.URI(t.Subscriber)
}

// admitPresence serves SUBSCRIBE to a user's affiliations (TS 24.379 9.2.2.2.4)
// or functional aliases (9A.2.2.2.4), an alias's users (9A.2.2.3.7), or a group's
// dynamic data (9.2.2.3.9).
func (s *Server) admitPresence(r *sip.Request, current *terms) (*terms, error) {
	return s.admit(r, current, userAffiliations)
}

// admitSettings serves SUBSCRIBE to one's own service settings (TS 24.379 7.3.6).
func (s *Server) admitSettings(r *sip.Request, current *terms) (*terms, error) {
	return s.admit(r, current, userSettings)
}

func (s *Server) admit(r *sip.Request, current *terms, kind watched) (t *terms, err error) {
	if current != nil {
		return refreshed(r, current)
	}
	q, err := s.read(r)
	if err != nil {
		return nil, err
	}
	if err := q.needTarget(); err != nil {
		return nil, err
	}
	if r.Remote() != nil {
		return s.admitPeer(q, kind)
	}
	switch asked := q.info.RequestType; {
	case asked == "" || kind == userSettings:
	case asked == sipbody.UserAliasesRequest:
		kind = userAliases
	case asked == sipbody.AliasUsersRequest:
		kind = aliasUsers
	default:
		return nil, sip.Refuse(400, "the request type %.60q is neither %s nor %s", asked, sipbody.UserAliasesRequest, sipbody.AliasUsersRequest)
	}
	t = &terms{Kind: kind, Service: q.svc, Target: q.info.RequestURI, Client: q.info.Client}
	if q.info.RequestSpelling != string(t.Target) {
		t.Spelling = strings.Clone(q.info.RequestSpelling)
	}
	if s.store.View(func(st store.Reader) { err = s.identify(st, q, t) }); err != nil {
		return nil, err
	}
	if err := t.applyFilter(r); err != nil {
		return nil, err
	}
	if t.Kind == groupData {
		if err := checkForever(r); err != nil {
			return nil, err
		}
	}
	var v verdict
	if s.store.View(func(st store.Reader) { v = s.mayWatch(st, t, time.Now()) }); v.rule != "" {
		return nil, forbidden.because(t.Subscriber, v)
	}
	if lifetime, stated := r.Expires(); t.Kind == atPartner && stated && lifetime == 0 {
		return t, s.fetchAtPartner(t)
	}
	return t, nil
}

// refreshed keeps the terms, but for a new filter. The watcher checks the rights.
func refreshed(r *sip.Request, current *terms) (*terms, error) {
	t := *current
	return &t, t.applyFilter(r)
}

// identify fills in who subscribes, and whether the target is a group.
func (s *Server) identify(r store.Reader, q *request, t *terms) error {
	caller, err := s.activeCaller(r, q)
	if err != nil {
		return err
	}
	t.Subscriber, t.Endpoint = caller.user, q.Endpoint(r, string(t.Client), "")
	t.Bound = !s.speaksFor(q.Sender(), caller.user) && s.users.Get(r, scope(t.Service, caller.user)).boundTo(q.Sender())
	if t.Kind == userAffiliations && !t.own() && s.groupOf(r, t.Service, ident.Group(t.Target)) != nil {
		t.Kind = groupData
	}
	t.Since = s.users.Get(r, scope(t.Service, ident.User(t.Target))).lastPublished()
	return s.locateTarget(r, t)
}

func (t *terms) applyFilter(r *sip.Request) error {
	body, ok := r.Part(sipbody.FilterType)
	if !ok {
		return nil
	}
	filter, err := sipbody.ReadFilter(body)
	if err != nil {
		return badBody(err)
	}
	if len(filter.Tuples) > maxFilterTuples || slices.ContainsFunc(filter.Tuples, func(id string) bool { return len(id) > ident.MaxLength }) {
		return sip.Refuse(488, "the filter may name %d tuples, each of at most %d bytes", maxFilterTuples, ident.MaxLength)
	}
	t.Tuples, t.Items = filter.Tuples, filter.Items
	for i, id := range t.Tuples {
		if user, err := ident.ParseUser(id); err == nil && (t.Kind == groupData || t.Kind == aliasUsers || t.Kind == visitorTuple) {
			t.Tuples[i] = string(user)
		}
	}
	return nil
}
