package remotegms

import (
	"mcxd/internal/ident"
	"mcxd/internal/policy"
)

// FollowPolicy implements policy.Source.
func (s *Source) FollowPolicy(follower policy.Follower) {
	s.copies.Table.Follow(func(ref policy.Ref, before, after *stored) {
		switch kind, svc, id := ref.Split(); {
		case before.Meaning() == nil && after.Meaning() == nil:
		case kind == policy.GroupKind:
			follower.GroupCommitted(ident.Group(id), orNone(before.Meaning()).group, orNone(after.Meaning()).group)
		case kind == policy.ProfileKind:
			follower.ProfileCommitted(svc, ident.User(id))
		case kind == policy.ConfigKind:
			follower.ServiceConfigCommitted(svc)
		}
	})
}
