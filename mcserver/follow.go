package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// topic is a user or a group in one service, whose state or policy can change.
type topic struct {
	svc service.ID
	id  ident.URI
	// member makes it the topic of how a user appears in the group.
	member ident.User
}

const anyMember ident.User = "*"

func (t topic) about(member ident.User) topic { return topic{t.svc, t.id, member} }

func topicOf[ID ident.User | ident.Group | ident.URI](svc service.ID, id ID) topic {
	return topic{svc: svc, id: ident.URI(id)}
}

// configTopic is the service configuration.
func configTopic(svc service.ID) topic { return topic{svc: svc} }

// listener is woken by a change of any of its topics.
type listener struct {
	wake   func()
	topics []topic
}

func (s *Server) listen(wake func(), topics ...topic) *listener {
	l := &listener{wake, slices.Compact(topics)}
	for _, t := range l.topics {
		s.changed.Add(t, l)
	}
	return l
}

func (s *Server) unlisten(l *listener) {
	for _, t := range l.topics {
		s.changed.Remove(t, l)
	}
}

func (s *Server) wake(t topic) { s.changed.Each(t, func(l *listener) { l.wake() }) }

// userCommitted tells the watchers of a user, of its aliases, and of each group
// in which it now appears differently.
func (s *Server) userCommitted(key userKey, before, after *user) {
	svc, id := key.split()
	s.wake(topicOf(svc, id))
	had, has := before.activeAliases(), after.activeAliases()
	aliasesChanged := !slices.Equal(had, has)
	for _, alias := range append(had, has...) {
		s.wake(topicOf(svc, alias))
	}
	for _, group := range changedGroups(before, after, aliasesChanged) {
		clients := after.clientsIn(group)
		s.memberCommitted(svc, group, id)
		s.affiliationSubscribers.tell(group, policy.Affiliation{Service: svc, User: id, Clients: clients})
		if s.hasCall(topicOf(svc, group)) {
			s.outbox.add(func() { s.calls.membershipChanged(topicOf(svc, group), id, clients) })
		}
	}
}

// hasCall spares the outbox most changes. A call that is opened later starts from a state that has them.
func (s *Server) hasCall(group topic) bool {
	s.calls.mu.Lock()
	defer s.calls.mu.Unlock()
	return s.calls.byGroup[group] != nil
}

// memberCommitted follows a change of how one user appears in a group's dynamic data.
func (s *Server) memberCommitted(svc service.ID, id ident.Group, member ident.User) {
	s.wake(topicOf(svc, id).about(member))
	s.wake(topicOf(svc, id).about(anyMember))
}

// groupCommitted follows any other change of a group's dynamic data.
func (s *Server) groupCommitted(svc service.ID, id ident.Group) { s.wake(topicOf(svc, id)) }

// stateCommitted follows a change of a group's policy, regroup or emergency state.
func (s *Server) stateCommitted(svc service.ID, id ident.Group) {
	s.groupCommitted(svc, id)
	s.outbox.add(func() { s.calls.groupChanged(topicOf(svc, id)) })
}

// changedGroups lists the groups in which a user's clients, or their endpoints,
// differ between two records, or else all groups of both.
func changedGroups(before, after *user, all bool) []ident.Group {
	var groups []ident.Group
	for _, pair := range [...][2]*user{{before, after}, {after, before}} {
		for i := range pair[0].devices() {
			d := &pair[0].Devices[i]
			other := pair[1].device(d.ID)
			same := !all && other != nil && (d.Endpoint.Path == other.Endpoint.Path && d.Endpoint.Binding == other.Endpoint.Binding || d.Endpoint.Same(other.Endpoint))
			for at, a := range d.Affiliations {
				// Kept affiliations keep their order, so most are found at once.
				if !same || (at >= len(other.Affiliations) || other.Affiliations[at] != a) && !slices.Contains(other.Affiliations, a) {
					groups = append(groups, a.Group)
				}
			}
		}
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}
