package mcserver

import (
	"slices"
	"strings"
	"time"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// watched is the kind of thing that a subscription is about. The values are stored.
type watched uint8

const (
	userAffiliations watched = iota
	groupData
	userSettings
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

func (t *terms) own() bool { return t.Kind != groupData && t.Target == ident.URI(t.Subscriber) }

// admitPresence serves SUBSCRIBE to a user's affiliations (TS 24.379 9.2.2.2.4)
// or a group's dynamic data (9.2.2.3.9).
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
	if q.info.RequestType != "" {
		return nil, sip.Refuse(403, "the request type %.60q is not served", q.info.RequestType)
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
	t.Bound = q.bearer == "" && !s.speaksFor(q.Sender(), caller.user)
	if t.Kind == userAffiliations && !t.own() && s.policy.Group(r, ident.Group(t.Target)) != nil {
		t.Kind = groupData
	}
	t.Since = s.users.Get(r, scope(t.Service, ident.User(t.Target))).lastPublished()
	return nil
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
	t.Tuples = filter.Tuples
	for i, id := range t.Tuples {
		if user, err := ident.ParseUser(id); err == nil && t.Kind == groupData {
			t.Tuples[i] = string(user)
		}
	}
	return nil
}

// mayWatch says whether a subscription may begin, or go on.
func (s *Server) mayWatch(r store.Reader, t *terms, now time.Time) verdict {
	subscriber := standing{svc: t.Service, user: t.Subscriber, profile: s.policy.Profile(r, t.Service, t.Subscriber)}
	// A disabled user goes on seeing its own state, which is how it learns of that.
	if v := subscriber.unfit(); v.rule == ruleNoProfile || v.rule != "" && !t.own() {
		return v
	}
	if t.Bound && !s.users.Get(r, scope(t.Service, t.Subscriber)).boundTo(t.Endpoint.Identity) {
		return objection("", ruleNoRight, "%s has logged off at %s", t.Subscriber, t.Endpoint.Identity.URI)
	}
	switch {
	case t.own():
	case t.Kind == groupData:
		return mayWatchGroup(s.policy.Group(r, ident.Group(t.Target)), t, now)
	case t.Kind == userSettings:
		return objection("", ruleNoRight, "%s cannot read the settings of %s", t.Subscriber, t.Target)
	case !subscriber.profile.Has(policy.ReadOthersAffiliations):
		return objection("", ruleNoRight, "%s is no group, and the user profile of %s does not have <allow-request-affiliated-groups>", t.Target, t.Subscriber)
	case s.policy.Profile(r, t.Service, ident.User(t.Target)) == nil:
		return objection("", ruleNoProfile, "%s is neither a group nor a user of %s", t.Target, t.Service.Names().Title)
	}
	return verdict{}
}

func mayWatchGroup(g *policy.Group, t *terms, now time.Time) verdict {
	id := ident.Group(t.Target)
	switch {
	case g == nil:
		return objection(id, ruleNoGroup, "there is no group %s", id)
	case !g.Services[t.Service]:
		return objection(id, ruleNoService, "group %s does not have the service %s", id, t.Service.Names().Title)
	case g.Allows(policy.GetAffiliationList, t.Service, t.Subscriber, now):
	case slices.Equal(t.Tuples, []string{string(t.Subscriber)}) && g.HasMember(t.Service, t.Subscriber):
		// A member may follow its own tuple (TS 24.379 9.2.2.3.4).
	default:
		action := "on-network-allow-getting-affiliation-list"
		if t.Service != service.MCPTT {
			action = t.Service.String() + "-" + action
		}
		return objection(id, ruleNoRight, "no rule of group %s gives %s the action <%s>", id, t.Subscriber, action)
	}
	return verdict{}
}

// ending is the last notification of a subscription that may not go on.
func ending(v verdict, body string) (sip.Notification, bool) {
	note := sip.Notification{Body: body, End: sip.Rejected, Cause: v.reason}
	if v.rule == ruleNoGroup || v.rule == ruleNoService || v.rule == ruleNoProfile {
		note.End = sip.NoResource
	}
	return note, true
}

// watching is what all watchers have.
type watching struct {
	server   *Server
	terms    *terms
	listener *listener
}

func (s *Server) watch(t *terms, wake func()) watching {
	return watching{s, t, s.listen(wake, topicOf(t.Service, t.Target), topicOf(t.Service, t.Subscriber))}
}

func (w *watching) Close() { w.server.unlisten(w.listener) }

// target gives the watched user's record, and any objection to showing it.
func (w *watching) target() (u *user, v verdict) {
	s, t := w.server, w.terms
	s.store.View(func(r store.Reader) {
		u, v = s.users.Get(r, scope(t.Service, ident.User(t.Target))), s.mayWatch(r, t, time.Now())
	})
	return u, v
}

func (s *Server) watchPresence(t *terms, wake func()) sip.Watcher {
	if t.Kind == groupData {
		return s.watchGroup(t, wake)
	}
	return &userWatcher{watching: s.watch(t, wake), answered: t.Since}
}
