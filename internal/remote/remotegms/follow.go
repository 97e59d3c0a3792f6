package remotegms

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

// FollowPolicy implements policy.Source.
func (s *Source) FollowPolicy(follower policy.Follower) {
	s.copies.Table.Follow(func(ref policy.Ref, before, after *stored) {
		switch kind, svc, id := ref.Split(); {
		case before.Policy() == nil && after.Policy() == nil:
		case kind == policy.GroupKind:
			follower.GroupCommitted(ident.Group(id), orNone(before.Policy()).group, orNone(after.Policy()).group)
		case kind == policy.ProfileKind:
			follower.ProfileCommitted(svc, ident.User(id))
		case kind == policy.ConfigKind:
			follower.ServiceConfigCommitted(svc)
		}
	})
}
