package mcserver

import (
	"slices"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
)

// topic is a user or a group in one service, whose state or policy can change.
type topic struct {
	svc service.ID
	id  ident.URI
}

func topicOf[ID ident.User | ident.Group | ident.URI](svc service.ID, id ID) topic {
	return topic{svc, ident.URI(id)}
}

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

// userCommitted tells the watchers of a user, and of each group that it has joined or left.
func (s *Server) userCommitted(key userKey, before, after *user) {
	svc, id := key.split()
	s.wake(topicOf(svc, id))
	for _, group := range changedGroups(before, after) {
		s.groupCommitted(svc, group)
		s.dynamic.tell(group, policy.Affiliation{Service: svc, User: id, Clients: after.clientsIn(group)})
	}
}

func (s *Server) groupCommitted(svc service.ID, id ident.Group) {
	s.groupViews.outdate(topicOf(svc, id))
	s.wake(topicOf(svc, id))
}

// changedGroups lists the groups in which a user's clients differ between two records.
func changedGroups(before, after *user) []ident.Group {
	type held struct {
		affiliation
		client ident.Client
	}
	balance := map[held]int{}
	for sign, u := range [...]*user{before, after} {
		for _, d := range u.devices() {
			for _, a := range d.Affiliations {
				balance[held{a, d.ID}] += 2*sign - 1
			}
		}
	}
	var groups []ident.Group
	for h, n := range balance {
		if n != 0 {
			groups = append(groups, h.Group)
		}
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}
