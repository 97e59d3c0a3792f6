package mcserver

import (
	"cmp"
	"maps"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
)

// This file says what follows a commit. It runs on every node of a cluster, and also after a restore.

func (s *Server) followCommits() {
	s.db.Users.Follow(s.userCommitted)
	s.db.Regroups.Follow(func(id ident.Group, before, after *model.Regroup) {
		r := cmp.Or(after, before)
		for _, group := range append([]ident.Group{id}, r.Groups...) {
			s.statusCommitted(r.Service, group)
		}
	})
	s.db.Emergencies.Follow(func(key model.GroupKey, _, _ *model.Emergency) { s.statusCommitted(key.Split()) })
	s.db.Policy.FollowPolicy(policyListener{s})
	s.config.SIP.FollowContacts(s.contactCommitted)
	s.setNormalPriorities()
}

// userCommitted wakes the watchers of a user, of its aliases, and of each group in which it now appears differently.
func (s *Server) userCommitted(key model.UserKey, before, after *model.User) {
	svc, id := key.Split()
	s.db.Changes.Wake(tables.TopicOf(svc, id))
	s.notices.UserCommitted(key, false)
	had, has := before.ActiveAliases(), after.ActiveAliases()
	aliasesChanged := !slices.Equal(had, has)
	for _, name := range append(had, has...) {
		s.db.Changes.Wake(tables.TopicOf(svc, name))
	}
	for _, group := range model.ChangedGroups(before, after, aliasesChanged) {
		clients := after.ClientsIn(group)
		s.db.Changes.WakeMember(svc, group, id)
		s.affiliationSubscribers.Notify(group, policy.Affiliation{Service: svc, User: id, Clients: clients})
		s.calls.AffiliationCommitted(svc, group, id, clients)
	}
}

// contactCommitted follows a registration's new Contact URI, which a group's dynamic data shows.
func (s *Server) contactCommitted(impu ident.URI) {
	var users map[model.UserKey]*model.User
	s.db.Store.View(func(r store.Reader) { users = maps.Collect(s.db.Users.ByIMPU.Find(r, impu)) })
	for key, u := range users {
		s.notices.UserCommitted(key, true)
		svc, id := key.Split()
		for _, group := range model.ChangedGroups(nil, u, true) {
			s.db.Changes.WakeMember(svc, group, id)
		}
	}
}

// groupCommitted follows a change of a group's policy, regroup or emergency state.
func (s *Server) groupCommitted(svc service.ID, id ident.Group) {
	s.db.Changes.Wake(tables.TopicOf(svc, id))
	s.calls.GroupCommitted(svc, id)
}

// statusCommitted is groupCommitted for the regroup and the emergency state, which the GMS follows too.
func (s *Server) statusCommitted(svc service.ID, id ident.Group) {
	s.groupCommitted(svc, id)
	s.statusSubscribers.Notify(id, s.currentStatus(id))
}

// policyListener implements policy.Follower.
type policyListener struct{ *Server }

func (s policyListener) GroupCommitted(id ident.Group, before, after *policy.Group) {
	var related []ident.Group
	s.db.Store.View(func(r store.Reader) { related = s.db.RelatedTo(r, id, before, after) })
	for _, svc := range service.All {
		for _, group := range related {
			s.groupCommitted(svc, group)
		}
	}
}

func (s policyListener) ProfileCommitted(svc service.ID, user ident.User) {
	s.db.Changes.Wake(tables.TopicOf(svc, user))
}

func (s policyListener) ServiceConfigCommitted(svc service.ID) {
	s.setNormalPriorities()
	s.db.Changes.Wake(tables.ConfigTopic(svc))
}

// setNormalPriorities names the Resource-Priority values of ordinary calls, so that in
// overload the SIP server does not serve those calls as emergencies.
func (s *Server) setNormalPriorities() {
	var normal, higher []string
	s.db.Store.View(func(r store.Reader) {
		for _, svc := range service.All {
			config := s.db.Policy.ServiceConfig(r, svc)
			normal = append(normal, config.NormalPriority)
			higher = append(higher, config.EmergencyPriority, config.PerilPriority)
		}
	})
	s.config.SIP.SetNormalPriorities(slices.DeleteFunc(normal, func(value string) bool {
		return slices.Contains(higher, value)
	}))
}
