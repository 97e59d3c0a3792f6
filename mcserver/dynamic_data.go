package mcserver

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// SubscribeAffiliations makes the server a policy.DynamicSource (TS 23.280 10.1.5.6.3).
func (s *Server) SubscribeAffiliations(group ident.Group, notify func(policy.Affiliation)) (cancel func()) {
	return s.affiliationSubscribers.Add(group, notify, func() []policy.Affiliation { return s.Affiliations(group) })
}

// Affiliations returns what a subscription would begin with. It must not be called inside a View.
func (s *Server) Affiliations(group ident.Group) (current []policy.Affiliation) {
	s.db.Store.View(func(r store.Reader) {
		for _, svc := range service.All {
			for key, u := range s.db.Users.In(r, svc, group) {
				_, id := key.Split()
				current = append(current, policy.Affiliation{Service: svc, User: id, Clients: u.ClientsIn(group)})
			}
		}
	})
	return current
}

// SubscribeStatus is part of policy.StatusSource.
func (s *Server) SubscribeStatus(group ident.Group, notify func(policy.Status)) (cancel func()) {
	return s.statusSubscribers.Add(group, notify, func() []policy.Status {
		return []policy.Status{s.currentStatus(group)}
	})
}

// Status is part of policy.StatusSource.
func (s *Server) Status(r store.Reader, group ident.Group) policy.Status {
	return s.db.Status(r, group)
}

func (s *Server) currentStatus(group ident.Group) (status policy.Status) {
	s.db.Store.View(func(r store.Reader) { status = s.db.Status(r, group) })
	return status
}

// Describe is part of policy.StatusSource.
func (s *Server) Describe(id ident.Group) (all []policy.GroupData) {
	s.db.Store.View(func(r store.Reader) {
		for _, svc := range service.All {
			if g := s.db.Group(r, svc, id); g != nil && g.Services[svc] {
				all = append(all, s.describer.Group(r, g))
			}
		}
	})
	return all
}
