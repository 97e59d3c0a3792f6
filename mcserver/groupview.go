package mcserver

import (
	"cmp"
	"hash/maphash"
	"iter"
	"slices"
	"strings"
	"sync"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
)

// groupViews holds the documents of the groups that are watched, so that one is
// rendered once for each change and view, however many watch it.
type groupViews struct {
	mu       sync.Mutex
	byKey    map[viewKey]*groupView
	watchers fanout.Hub[*groupView, *listener]
}

// viewKey is what, besides the group's state, decides a document.
type viewKey struct {
	group          topic
	entity, tuples string
	items          sipbody.Items
	domain         string // if only its users are shown
}

// groupView is one document. It hears of the changes that it may show, and wakes its watchers.
type groupView struct {
	viewKey
	server    *Server
	only      []string // the users that a filter names, in order
	listeners [2]*listener
	pace      pace

	mu      sync.Mutex
	members []*shownMember // in order
	body    string
	hash    uint64
}

// shownMember keeps a member's tuple for as long as what it was made from is the same.
type shownMember struct {
	policy.MemberData
	record *user
	tuple  string
}

func (s *Server) acquireView(t *terms, watcher *listener) *groupView {
	g := &s.groupViews
	key := viewKey{topicOf(t.Service, t.Target), t.entity(), strings.Join(t.Tuples, "\x00"), cmp.Or(t.Items, sipbody.AllItems), s.confinedTo(t)}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.byKey == nil {
		g.byKey = map[viewKey]*groupView{}
	}
	v := g.byKey[key]
	if v == nil {
		v = s.newView(key, t.Tuples)
		g.byKey[key] = v
	}
	v.pace.join(1)
	g.watchers.Add(v, watcher)
	return v
}

func (s *Server) newView(key viewKey, tuples []string) *groupView {
	v := &groupView{viewKey: key, server: s, only: slices.Compact(slices.Sorted(slices.Values(tuples)))}
	v.pace.init(func() { s.groupViews.watchers.Each(v, func(l *listener) { l.wake() }) })
	var members []topic
	for _, id := range v.only {
		members = append(members, key.group.about(ident.User(id)))
	}
	if members == nil {
		members = append(members, key.group.about(anyMember))
	}
	v.listeners = [...]*listener{s.listen(func() { v.pace.outdate(true) }, key.group), s.listen(func() { v.pace.outdate(false) }, members...)}
	return v
}

func (v *groupView) release(watcher *listener) {
	g := &v.server.groupViews
	g.mu.Lock()
	defer g.mu.Unlock()
	if v.pace.join(-1); !g.watchers.Remove(v, watcher) {
		delete(g.byKey, v.viewKey)
		for _, l := range v.listeners {
			v.server.unlisten(l)
		}
	}
}

// document gives the latest document that is due, or with current the present state.
func (v *groupView) document(current bool) (body string, hash uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.pace.take(current) {
		v.body = v.render()
		v.hash = maphash.String(stateSeed, v.body)
		v.pace.rest(len(v.body))
	}
	return v.body, v.hash
}

// render reads all from one state, so a transaction never shows in part.
func (v *groupView) render() string {
	s, svc := v.server, v.group.svc
	var (
		data    policy.GroupData
		members []*shownMember
	)
	s.store.View(func(r store.Reader) {
		if g := s.groupOf(r, svc, ident.Group(v.group.id)); g != nil {
			data, members = s.describeState(r, g, v.shows), v.readMembers(r, g.ID)
		}
	})
	if v.members = members; v.domain != "" {
		confine(&data, v.domain)
	}
	tuples := make([]string, len(members))
	for i, m := range members {
		if m.tuple == "" {
			m.tuple = sipbody.RenderMember(svc, m.MemberData, v.items)
		}
		tuples[i] = m.tuple
	}
	return sipbody.RenderGroupData(svc, v.entity, &data, v.items, tuples...)
}

func (v *groupView) shows(id ident.User) bool {
	return (v.only == nil || slices.Contains(v.only, string(id))) && (v.domain == "" || id.Domain() == v.domain)
}

// readMembers takes over from v.members those that have not changed.
func (v *groupView) readMembers(r store.Reader, group ident.Group) []*shownMember {
	s, earlier := v.server, v.members
	members := make([]*shownMember, 0, len(earlier))
	for key, u := range v.affiliated(r, group) {
		_, id := key.split()
		for len(earlier) > 0 && earlier[0].record != u && earlier[0].User < id {
			earlier = earlier[1:]
		}
		if len(earlier) > 0 && earlier[0].record == u && s.sameContacts(r, earlier[0]) {
			members, earlier = append(members, earlier[0]), earlier[1:]
		} else if v.shows(id) {
			members = append(members, &shownMember{MemberData: s.describeMember(r, group, id, u), record: u})
		}
	}
	return members
}

// affiliated looks up the users of a filter, so that their view costs the same in a group of any size.
func (v *groupView) affiliated(r store.Reader, group ident.Group) iter.Seq2[userKey, *user] {
	users, svc := v.server.users, v.group.svc
	if v.only == nil {
		return users.in(r, svc, group)
	}
	return func(yield func(userKey, *user) bool) {
		for _, id := range v.only {
			key := scope(svc, ident.User(id))
			if u := users.Get(r, key); len(u.clientsIn(group)) > 0 && !yield(key, u) {
				return
			}
		}
	}
}

// sameContacts checks the one part of a member that is not in its record.
func (s *Server) sameContacts(r store.Reader, m *shownMember) bool {
	return !slices.ContainsFunc(m.Clients, func(c policy.ClientData) bool {
		return c.Contact != s.config.SIP.ContactOf(r, m.record.device(c.Client).Endpoint)
	})
}
