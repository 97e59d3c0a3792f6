package mcserver

import (
	"sync"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// subscribers are the subscriptions of a GMS in the same process to one type of data.
type subscribers[T any] struct {
	// mu keeps a new subscriber's first report apart from the changes that follow it.
	mu  sync.Mutex
	hub fanout.Hub[ident.Group, *func(T)]
}

func (d *subscribers[T]) tell(group ident.Group, news T) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hub.Each(group, func(tell *func(T)) { (*tell)(news) })
}

func (d *subscribers[T]) add(st *store.Store, group ident.Group, tell func(T), current func(store.Reader) []T) (cancel func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var first []T
	st.View(func(r store.Reader) { first = current(r) })
	for _, news := range first {
		tell(news)
	}
	d.hub.Add(group, &tell)
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.hub.Remove(group, &tell)
	}
}

// SubscribeAffiliations makes the server a policy.DynamicSource (TS 23.280 10.1.5.6.3).
func (s *Server) SubscribeAffiliations(group ident.Group, tell func(policy.Affiliation)) (cancel func()) {
	return s.affiliationSubscribers.add(s.store, group, tell, func(r store.Reader) []policy.Affiliation { return s.affiliationsIn(r, group) })
}

// Affiliations gives what a subscription would begin with. It must not be called inside a View.
func (s *Server) Affiliations(group ident.Group) (current []policy.Affiliation) {
	s.store.View(func(r store.Reader) { current = s.affiliationsIn(r, group) })
	return current
}

func (s *Server) affiliationsIn(r store.Reader, group ident.Group) (current []policy.Affiliation) {
	for _, svc := range service.All {
		for key, u := range s.users.in(r, svc, group) {
			_, id := key.split()
			current = append(current, policy.Affiliation{Service: svc, User: id, Clients: u.clientsIn(group)})
		}
	}
	return current
}

// SubscribeStatus is part of policy.StatusSource.
func (s *Server) SubscribeStatus(group ident.Group, tell func(policy.Status)) (cancel func()) {
	return s.statusSubscribers.add(s.store, group, tell, func(r store.Reader) []policy.Status { return []policy.Status{s.Status(r, group)} })
}

// Status is part of policy.StatusSource.
func (s *Server) Status(r store.Reader, group ident.Group) policy.Status {
	status := policy.Status{RegroupedInto: s.regroups.containing(r, group), IsRegroup: s.regroups.Get(r, group) != nil}
	for _, svc := range service.All {
		status.Emergency[svc] = s.emergencies.Get(r, scope(svc, group)).status()
	}
	return status
}

func (s *Server) statusCommitted(group ident.Group) {
	var status policy.Status
	s.store.View(func(r store.Reader) { status = s.Status(r, group) })
	s.statusSubscribers.tell(group, status)
}

// Describe is part of policy.StatusSource.
func (s *Server) Describe(id ident.Group) (all []policy.GroupData) {
	s.store.View(func(r store.Reader) {
		for _, svc := range service.All {
			if g := s.groupOf(r, svc, id); g != nil && g.Services[svc] {
				all = append(all, s.describe(r, g, func(ident.User) bool { return true }))
			}
		}
	})
	return all
}

// describe gathers the seven items of TS 23.280 10.1.5.5, for the members that are wanted.
func (s *Server) describe(r store.Reader, g *group, wanted func(ident.User) bool) policy.GroupData {
	data := s.describeState(r, g, wanted)
	for key, u := range s.users.in(r, g.svc, g.ID) {
		if _, id := key.split(); wanted(id) {
			data.Members = append(data.Members, s.describeMember(r, g.ID, id, u))
		}
	}
	return data
}

// describeState is describe without Members.
func (s *Server) describeState(r store.Reader, g *group, wanted func(ident.User) bool) policy.GroupData {
	key := scope(g.svc, g.ID)
	data := policy.GroupData{
		Service: g.svc.String(), Emergency: s.emergencyOf(r, g), Members: []policy.MemberData{},
		BroadcastAliases: s.policy.SuperiorsOf(r, g.ID), Aliases: g.Aliases, Regroup: s.describeRegroup(r, g),
	}
	data.Media, data.CallOngoing = s.calls.describe(topicOf(g.svc, g.ID))
	for member := range s.alerts.byGroup.Find(r, key) {
		_, _, user := member.split()
		data.Alerts = append(data.Alerts, user)
	}
	for member, binding := range s.bindings.byGroup.Find(r, key) {
		if _, _, user := member.split(); wanted(user) {
			if data.Bindings == nil {
				data.Bindings = map[ident.User]ident.URI{}
			}
			data.Bindings[user] = binding.Alias
		}
	}
	return data
}

func (s *Server) describeMember(r store.Reader, group ident.Group, id ident.User, u *user) policy.MemberData {
	member := policy.MemberData{User: id, Aliases: u.activeAliases()}
	for i := range u.Devices {
		d := &u.Devices[i]
		if a := d.affiliation(group); a != nil {
			member.Clients = append(member.Clients, policy.ClientData{Client: d.ID, Contact: s.config.SIP.ContactOf(r, d.Endpoint), Since: a.Since})
		}
	}
	return member
}

func (s *Server) describeRegroup(r store.Reader, g *group) *policy.RegroupData {
	whole := g
	if !g.Temporary {
		if whole = s.regroupedInto(r, g.svc, g.Group); whole == nil {
			return nil
		}
	}
	data := &policy.RegroupData{ID: whole.ID, Constituents: whole.Constituents, SecurityLowered: whole.lowers(g.Group)}
	if whole.regroup != nil {
		data.Preconfigured, data.Requestor = whole.regroup.Template, whole.regroup.Requestor
	} else if len(whole.constituents) > 0 && len(whole.constituents[0].Regrouped) > 0 {
		data.Requestor = whole.constituents[0].Regrouped[0].Requestor
	}
	return data
}
