package subscription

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
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
)

// groupViews holds the documents of the watched groups, so that each is rendered once
// for each change, however many subscribe to it.
type groupViews struct {
	mu       sync.Mutex
	byKey    map[viewKey]*groupView
	watchers fanout.Hub[*groupView, *tables.Listener]
}

// viewKey is what decides a document, besides the group's state.
type viewKey struct {
	group          tables.Topic
	entity, tuples string
	items          sipbody.Items
	domain         string // set if only the users of this domain are shown
}

// groupView is one document. It listens for the changes that it may show, and wakes its watchers.
type groupView struct {
	viewKey
	notifier  *Notifier
	only      []string // the users that a filter names, in order
	listeners [2]*tables.Listener
	throttle  throttle

	mu      sync.Mutex
	members []*shownMember // in order
	body    string
	hash    uint64
}

// shownMember caches a member's tuple for as long as its record and its contacts stay the same.
type shownMember struct {
	policy.MemberData
	record *model.User
	tuple  string
}

func (n *Notifier) acquireView(p *Params, watcher *tables.Listener) *groupView {
	key := viewKey{
		group: tables.TopicOf(p.Service, p.Target), entity: p.entity(),
		tuples: strings.Join(p.Tuples, "\x00"), items: cmp.Or(p.Items, sipbody.AllItems),
	}
	if peer := n.db.Peers.Partner(p.Partner); peer == nil || !peer.ShareMembers {
		key.domain = p.Partner
	}
	views := &n.groupViews
	views.mu.Lock()
	defer views.mu.Unlock()
	v := views.byKey[key]
	if v == nil {
		v = n.newView(key, p.Tuples)
		views.byKey[key] = v
	}
	v.throttle.addWatchers(1)
	views.watchers.Add(v, watcher)
	return v
}

func (n *Notifier) newView(key viewKey, tuples []string) *groupView {
	v := &groupView{viewKey: key, notifier: n, only: slices.Compact(slices.Sorted(slices.Values(tuples)))}
	v.throttle.init(func() { n.groupViews.watchers.Each(v, func(l *tables.Listener) { l.Wake() }) })
	var members []tables.Topic
	for _, id := range v.only {
		members = append(members, key.group.Member(ident.User(id)))
	}
	if members == nil {
		members = append(members, key.group.Member(tables.AnyMember))
	}
	v.listeners = [...]*tables.Listener{
		n.db.Changes.Listen(func() { v.throttle.markStale(true) }, key.group),
		n.db.Changes.Listen(func() { v.throttle.markStale(false) }, members...),
	}
	return v
}

func (v *groupView) release(watcher *tables.Listener) {
	views := &v.notifier.groupViews
	views.mu.Lock()
	defer views.mu.Unlock()
	if v.throttle.addWatchers(-1); !views.watchers.Remove(v, watcher) {
		delete(views.byKey, v.viewKey)
		for _, l := range v.listeners {
			l.Close()
		}
	}
}

// document returns the latest document that the throttle allows, or with current the present state.
func (v *groupView) document(current bool) (body string, hash uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.throttle.shouldRender(current) {
		v.body = v.render()
		v.hash = maphash.String(stateSeed, v.body)
		v.throttle.startInterval(len(v.body))
	}
	return v.body, v.hash
}

// render reads everything from one state, so a document never shows part of a transaction.
func (v *groupView) render() string {
	var (
		n, svc  = v.notifier, v.group.Service
		data    policy.GroupData
		members []*shownMember
	)
	n.db.Store.View(func(r store.Reader) {
		if g := n.db.Group(r, svc, ident.Group(v.group.ID)); g != nil {
			data, members = n.describer.State(r, g, v.shows), v.readMembers(r, g.ID)
		}
	})
	if v.members = members; v.domain != "" {
		hideOtherDomains(&data, v.domain)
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

// hideOtherDomains removes the users of other domains from all of dynamic data but the members.
func hideOtherDomains(data *policy.GroupData, domain string) {
	hidden := func(user ident.User) bool { return user.Domain() != domain }
	data.Alerts = slices.DeleteFunc(data.Alerts, hidden)
	if hidden(data.Emergency.ModifiedBy) {
		data.Emergency.ModifiedBy = ""
	}
	if data.Regroup != nil && hidden(data.Regroup.Requestor) {
		data.Regroup.Requestor = ""
	}
}

// readMembers reuses those of v.members that have not changed.
func (v *groupView) readMembers(r store.Reader, group ident.Group) []*shownMember {
	earlier := v.members
	members := make([]*shownMember, 0, len(earlier))
	for key, u := range v.affiliated(r, group) {
		_, id := key.Split()
		for len(earlier) > 0 && earlier[0].record != u && earlier[0].User < id {
			earlier = earlier[1:]
		}
		if len(earlier) > 0 && earlier[0].record == u && v.sameContacts(r, earlier[0]) {
			members, earlier = append(members, earlier[0]), earlier[1:]
		} else if v.shows(id) {
			members = append(members, &shownMember{MemberData: v.notifier.describer.Member(r, group, id, u), record: u})
		}
	}
	return members
}

// affiliated looks up the users of a filter one by one, so that their view costs the same in a group of any size.
func (v *groupView) affiliated(r store.Reader, group ident.Group) iter.Seq2[model.UserKey, *model.User] {
	users, svc := &v.notifier.db.Users, v.group.Service
	if v.only == nil {
		return users.In(r, svc, group)
	}
	return func(yield func(model.UserKey, *model.User) bool) {
		for _, id := range v.only {
			key := model.Scope(svc, ident.User(id))
			if u := users.Get(r, key); len(u.ClientsIn(group)) > 0 && !yield(key, u) {
				return
			}
		}
	}
}

func (v *groupView) sameContacts(r store.Reader, m *shownMember) bool {
	return !slices.ContainsFunc(m.Clients, func(c policy.ClientData) bool {
		return c.Contact != v.notifier.describer.Contact(r, m.record.Client(c.Client))
	})
}
