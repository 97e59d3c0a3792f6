package gms

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

var _ policy.Source = (*Server)(nil)

// Group implements policy.Source.
func (s *Server) Group(r store.Reader, id ident.Group) *policy.Group {
	return s.groups.table.Get(r, id).parsed()
}

// GroupsOf implements policy.Source.
func (s *Server) GroupsOf(r store.Reader, svc service.ID, user ident.User) []*policy.Group {
	var found []*policy.Group
	for _, record := range s.groups.byMember.Find(r, user) {
		if record.policy.HasMember(svc, user) {
			found = append(found, record.policy)
		}
	}
	return found
}

// SuperiorsOf implements policy.Source.
func (s *Server) SuperiorsOf(r store.Reader, id ident.Group) (superiors []ident.Group) {
	for superior := range s.groups.bySubordinate.Find(r, id) {
		superiors = append(superiors, superior)
	}
	return superiors
}

// Profile implements policy.Source.
func (s *Server) Profile(r store.Reader, svc service.ID, user ident.User) *policy.Profile {
	return s.cms.Profiles(svc).Default(r, user)
}

// ServiceConfig implements policy.Source.
func (s *Server) ServiceConfig(r store.Reader, svc service.ID) *policy.ServiceConfig {
	return s.cms.ServiceConfig(r, svc)
}

// Subscribe implements policy.Source.
func (s *Server) Subscribe(observer policy.Observer) {
	s.observers = append(s.observers, observer)
	s.cms.Subscribe(observer)
}

// SubscribeServiceConfig implements policy.Source.
func (s *Server) SubscribeServiceConfig(changed func(tx *store.Tx, svc service.ID)) {
	s.cms.SubscribeServiceConfig(changed)
}

// FollowPolicy implements policy.Source.
func (s *Server) FollowPolicy(follower policy.Follower) {
	s.groups.table.Follow(func(id ident.Group, before, after *groupRecord) {
		follower.GroupCommitted(id, before.parsed(), after.parsed())
	})
	s.cms.FollowPolicy(follower)
}
