package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// policyFollower wakes what rests on policy once a change is committed, on
// whichever node, or restored. The enforcer has run only where it was written.
type policyFollower struct{ *Server }

func (s policyFollower) GroupCommitted(id ident.Group, before, after *policy.Group) {
	var related []ident.Group
	s.store.View(func(r store.Reader) { related = s.relatedTo(r, id, before, after) })
	for _, svc := range service.All {
		for _, group := range related {
			s.stateCommitted(svc, group)
		}
	}
}

func (s policyFollower) ProfileCommitted(svc service.ID, user ident.User) { s.wake(topicOf(svc, user)) }

func (s policyFollower) ServiceConfigCommitted(svc service.ID) {
	s.shareNormalPriorities()
	s.wake(configTopic(svc))
}

// relatedTo lists a group and those whose meaning or dynamic data its policy is part of.
func (s *Server) relatedTo(r store.Reader, id ident.Group, before, after *policy.Group) []ident.Group {
	related := append(s.regroups.byConstituent.Keys(r, id), id)
	for regroupID, resting := range s.regroups.byTemplate.Find(r, id) {
		related = append(append(related, regroupID), resting.Groups...)
	}
	for _, g := range [...]*policy.Group{before, after} {
		if g != nil {
			related = slices.Concat(related, g.Constituents, g.Subordinates)
			for _, mark := range g.Regrouped {
				related = append(related, mark.Into)
			}
		}
	}
	slices.Sort(related)
	return slices.Compact(related)
}

// contactMoved follows a registration's new Contact URI, which groups show.
func (s *Server) contactMoved(identity ident.URI) {
	var topics []topic
	s.store.View(func(r store.Reader) {
		for key, u := range s.users.byIdentity.Find(r, identity) {
			svc, id := key.split()
			for _, group := range changedGroups(nil, u, true) {
				topics = append(topics, topicOf(svc, group).about(id))
			}
		}
	})
	for _, t := range topics {
		s.memberCommitted(t.svc, ident.Group(t.id), t.member)
	}
}
