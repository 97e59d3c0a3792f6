package gms

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// FollowPolicy implements policy.Source.
func (s *Server) FollowPolicy(follower policy.Follower) {
	s.groups.table.Follow(func(id ident.Group, before, after *groupRecord) {
		follower.GroupCommitted(id, before.meaning(), after.meaning())
	})
	for _, p := range s.profiles {
		p.table.Follow(func(user ident.User, before, after *userRecord) {
			if before.preferred() != after.preferred() {
				follower.ProfileCommitted(p.svc, user)
			}
		})
	}
	s.shelves.table.Follow(func(key string, _, _ *shelved) {
		for _, svc := range service.All {
			if key == s.services.keys[svc] {
				follower.ServiceConfigCommitted(svc)
			}
		}
	})
}
