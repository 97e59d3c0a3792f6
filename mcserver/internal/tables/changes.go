package tables

import (
	"slices"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Topic is something in one service whose state or policy can change: a user, a
// group, a functional alias, a call, or the service configuration.
type Topic struct {
	Service service.ID
	ID      ident.URI
	member  ident.User
}

// AnyMember stands for every member in Topic.Member.
const AnyMember ident.User = "*"

// TopicOf returns the topic of an ID.
func TopicOf[ID ~string](svc service.ID, id ID) Topic { return Topic{Service: svc, ID: ident.URI(id)} }

// ConfigTopic returns the topic of the service configuration.
func ConfigTopic(svc service.ID) Topic { return Topic{Service: svc} }

// Member returns the topic of how one user appears in a group. Such a change does
// not wake the group's own topic.
func (t Topic) Member(user ident.User) Topic { return Topic{t.Service, t.ID, user} }

// Changes wakes the listeners of a topic after a commit. It says only that something
// may have changed: the listener reads the current state itself.
type Changes struct{ hub fanout.Hub[Topic, *Listener] }

// Listener is woken by a change of any of its topics.
type Listener struct {
	Wake    func()
	changes *Changes
	topics  []Topic
}

// Listen adds a listener. wake must not block.
func (c *Changes) Listen(wake func(), topics ...Topic) *Listener {
	l := &Listener{wake, c, slices.Compact(topics)}
	for _, t := range l.topics {
		c.hub.Add(t, l)
	}
	return l
}

// Close removes the listener.
func (l *Listener) Close() {
	for _, t := range l.topics {
		l.changes.hub.Remove(t, l)
	}
}

// Wake reports a change of the topic.
func (c *Changes) Wake(t Topic) { c.hub.Each(t, func(l *Listener) { l.Wake() }) }

// WakeMember reports a change of how one user appears in a group's dynamic data.
func (c *Changes) WakeMember(svc service.ID, group ident.Group, member ident.User) {
	c.Wake(TopicOf(svc, group).Member(member))
	c.Wake(TopicOf(svc, group).Member(AnyMember))
}

func (c *Changes) hasListener(t Topic) (found bool) {
	c.hub.Each(t, func(*Listener) { found = true })
	return found
}
