package mcserver

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// maxVisitingClients bounds the clients of a partner's user, in all groups together.
const maxVisitingClients = 64

// visit is the latest PUBLISH of a partner for one of its users in one of our
// groups, for as long as a NOTIFY may have to echo it. The clients are in a
// record of that user, like a local one's, so groups need not tell them apart.
type visit struct {
	PID string        `cbor:"1,keyasint"`
	At  store.Instant `cbor:"2,keyasint"`
}

const visitMark = "visit "

func (k memberKey) resource() sip.Resource { return sip.Resource(visitMark + k) }

func (u *user) visiting() bool {
	return slices.ContainsFunc(u.devices(), func(d device) bool { return d.Visiting })
}

func (s *Server) loadVisits() (err error) {
	if s.visits, err = store.NewTable[memberKey, visit](s.store, "partner-publish", nil); err != nil {
		return err
	}
	s.visits.Follow(func(key memberKey, _, _ *visit) {
		svc, _, user := key.split()
		s.wake(topicOf(svc, user))
	})
	s.users.OnWrite(func(tx *store.Tx, key userKey, before, after *user) {
		if !before.visiting() {
			return
		}
		svc, id := key.split()
		for _, group := range changedGroups(before, after, false) {
			if len(after.clientsIn(group)) == 0 {
				s.presencePublications.Forget(tx, memberKeyOf(svc, group, id).resource())
			}
		}
	})
	s.timers = append(s.timers, store.NewExpiry(s.visits, func(v *visit) store.Instant { return v.At.Add(afterlife) },
		func(tx *store.Tx, key memberKey, _ *visit) { s.visits.Delete(tx, key) }).Sweep)
	return nil
}

// visitEnforcer also applies a group's list of partners, which can end the
// affiliation of a user that is still a member.
type visitEnforcer struct{ enforcer }

func (s visitEnforcer) GroupChanged(tx *store.Tx, id ident.Group, before, after *policy.Group) {
	s.enforcer.GroupChanged(tx, id, before, after)
	for _, svc := range service.All {
		if after != nil && after.Partners[svc] != nil {
			s.enforceAll(tx, svc, slices.DeleteFunc(s.affiliatedTo(tx, svc, id), func(user ident.User) bool { return s.homeSystemOf(tx, svc, user) == nil }))
		}
	}
}

// publishForPartner serves a partner's PUBLISH, which is about one of our groups or one of our users.
func (s *Server) publishForPartner(r *sip.Request) error {
	if len(r.Parts()) == 0 {
		return s.refreshVisit(r)
	}
	q, err := s.read(r)
	if err != nil {
		return err
	}
	if err := q.needTarget(); err != nil {
		return err
	}
	if err := checkForever(r); err != nil {
		return err
	}
	var aboutUser bool
	if s.store.View(func(st store.Reader) { aboutUser = s.policy.Profile(st, q.svc, ident.User(q.info.RequestURI)) != nil }); aboutUser {
		return s.changeForPartner(q)
	}
	var doc *sipbody.GroupDocument
	if body, ok := q.Part(sipbody.PresenceType); ok {
		if doc, err = sipbody.ReadGroupDocument(q.svc, body); err != nil {
			return badBody(err)
		}
	}
	return r.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		user, err := s.partnerUser(tx, q)
		if err != nil {
			return none, err
		}
		return s.takeVisit(tx, r, memberKeyOf(q.svc, ident.Group(q.info.RequestURI), user), doc)
	})
}

// refreshVisit serves a PUBLISH that has only its SIP-If-Match.
func (s *Server) refreshVisit(r *sip.Request) error {
	if err := checkForever(r); err != nil {
		return err
	}
	return r.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		matched, err := s.presencePublications.Match(tx, r, false)
		if err != nil {
			return none, err
		}
		key, ok := strings.CutPrefix(string(matched), visitMark)
		if !ok {
			return none, sip.Refuse(412, "a change of a user's affiliations needs its bodies: publish again with them")
		}
		return s.takeVisit(tx, r, memberKey(key), nil)
	})
}

// takeVisit is the owner's part of an affiliation (TS 24.379 9.2.2.3.3). doc is
// nil for a refresh, and may be for a removal.
func (s *Server) takeVisit(tx *store.Tx, r *sip.Request, key memberKey, doc *sipbody.GroupDocument) (none sip.Response, err error) {
	svc, group, user := key.split()
	d := s.edit(tx, svc, user)
	if v := d.standing.mayVisit(group); v.rule != "" {
		return none, refusalFor(user, v)
	}
	lifetime, _ := r.Expires()
	matched, err := s.presencePublications.Match(tx, r, doc != nil)
	switch {
	case err != nil:
		return none, err
	case matched != "" && matched != key.resource():
		return none, sip.Refuse(412, "SIP-If-Match names a publication about another group or user")
	case doc == nil && lifetime > 0 && matched == "":
		return none, sip.Refuse(400, "there is no %s body", sipbody.PresenceType)
	case doc != nil:
		err = d.applyVisit(key, doc, lifetime == 0)
	case lifetime == 0:
		err = d.replaceVisitors(group, nil)
	}
	response := s.presencePublications.Accept(tx, r, key.resource(), lifetime)
	if len(d.clientsIn(group)) == 0 {
		s.presencePublications.Forget(tx, key.resource())
	}
	return response, err
}

func (d *draft) applyVisit(key memberKey, doc *sipbody.GroupDocument, removal bool) error {
	_, group, user := key.split()
	clients, found := doc.ClientsOf(user)
	if doc.Entity != group || !found && (!removal || len(doc.Members) > 0) { // the standard answers 200 and stops
		d.report("refused", "", []verdict{objection(group, ruleWrongEntity, "the PIDF body needs the entity %s and a tuple for %s", group, user)})
		return nil
	}
	if removal {
		clients = nil
	}
	at := store.Now()
	if last := d.server.visits.Get(d.tx, key); last != nil {
		at = max(at, last.At+1)
	}
	d.server.visits.Put(d.tx, key, &visit{PID: doc.PID, At: at})
	return d.replaceVisitors(group, clients)
}

// replaceVisitors makes the clients those of a partner's user in a group, and saves the draft.
func (d *draft) replaceVisitors(group ident.Group, clients []policy.ClientData) error {
	for _, c := range clients {
		if d.device(c.Client) == nil {
			d.Devices = append(d.Devices, device{ID: c.Client, Visiting: true})
		}
		if len(d.Devices) > maxVisitingClients {
			return tooManyDevices(d.standing.svc, d.standing.user, maxVisitingClients)
		}
	}
	for i := range d.Devices {
		dev := &d.Devices[i]
		switch wanted := slices.ContainsFunc(clients, func(c policy.ClientData) bool { return c.Client == dev.ID }); {
		case !wanted:
			dev.Affiliations = slices.DeleteFunc(slices.Clone(dev.Affiliations), func(a affiliation) bool { return a.Group == group })
		case dev.affiliation(group) == nil:
			dev.Affiliations = append(slices.Clip(dev.Affiliations), affiliation{Group: group, Since: d.clock()})
		}
	}
	d.save()
	return nil
}

// visitWatcher sends a partner the tuple of one of its users (TS 24.379 9.2.2.3.5).
type visitWatcher struct {
	watching
	sent     string // without its p-id
	answered store.Instant
}

func (w *visitWatcher) Next(full bool) (sip.Notification, bool) {
	s, t, id := w.server, w.terms, ident.Group(w.terms.Target)
	var (
		v    verdict
		last *visit
		data policy.GroupData
	)
	s.store.View(func(r store.Reader) {
		if v = new(s.standingOf(r, t.Service, t.Subscriber)).mayVisit(id); v.rule != "" {
			return
		}
		last = s.visits.Get(r, memberKeyOf(t.Service, id, t.Subscriber))
		if u := s.users.Get(r, scope(t.Service, t.Subscriber)); len(u.clientsIn(id)) > 0 {
			data.Members = []policy.MemberData{s.describeMember(r, id, t.Subscriber, u)}
		}
		if g := s.groupOf(r, t.Service, id); !g.Temporary {
			data.Regroup = s.describeRegroup(r, g)
		}
	})
	if v.rule != "" {
		return ending(v, sipbody.NewPresence(t.Service, t.entity()).End())
	}
	note, changed := ifChanged(&w.sent, sipbody.RenderVisit(t.Service, t.entity(), &data, ""), full)
	if answered := w.answered; last != nil && last.At > answered {
		w.answered = last.At
		return sip.Notification{Body: sipbody.RenderVisit(t.Service, t.entity(), &data, last.PID), Undelivered: func() { w.answered = answered }}, true
	}
	return note, changed
}
