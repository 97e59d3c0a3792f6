package gms

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// dynamicData is the GMS's view of what the MC service server holds
// (TS 23.280 10.1.5.5). It is not stored: a subscription starts with the full state.
type dynamicData struct {
	mu     sync.Mutex
	source policy.DynamicSource // nil until Follow, and for a server in this process
	near   nearSource
	groups map[ident.Group]*groupStatus
}

// nearSource is a server in this process. Its records are the view, since a copy
// would cost every PUBLISH its time, and a tenth of all memory.
type nearSource interface {
	Affiliations(ident.Group) []policy.Affiliation
}

type affiliate struct {
	svc  service.ID
	user ident.User
}

type groupStatus struct {
	cancel func()

	mu           sync.Mutex
	affiliations map[affiliate]policy.Affiliation
}

// Follow subscribes to the affiliation status of every group, now and as groups
// come and go (TS 23.280 10.1.5.6.3). Call it once, before the node starts to serve.
func (s *Server) Follow(source policy.DynamicSource) {
	d := &s.dynamic
	if near, ok := source.(nearSource); ok {
		d.near = near
		return
	}
	d.mu.Lock()
	d.source, d.groups = source, map[ident.Group]*groupStatus{}
	d.mu.Unlock()
	for _, id := range s.groups.ids() {
		d.groupChanged(id, true)
	}
}

func (d *dynamicData) groupChanged(id ident.Group, exists bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch status := d.groups[id]; {
	case exists && status == nil && d.source != nil:
		status = &groupStatus{}
		status.cancel = d.source.SubscribeAffiliations(id, status.note)
		d.groups[id] = status
	case !exists && status != nil:
		status.cancel()
		delete(d.groups, id)
	}
}

func (g *groupStatus) note(a policy.Affiliation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(a.Clients) == 0 {
		delete(g.affiliations, affiliate{a.Service, a.User})
		return
	}
	if g.affiliations == nil {
		g.affiliations = map[affiliate]policy.Affiliation{}
	}
	a.Clients = slices.Sorted(slices.Values(a.Clients))
	g.affiliations[affiliate{a.Service, a.User}] = a
}

// affiliations lists a group's affiliated members by service and ID.
func (d *dynamicData) affiliations(id ident.Group) []policy.Affiliation {
	if d.near == nil {
		return d.noted(id)
	}
	var now groupStatus
	for _, a := range d.near.Affiliations(id) {
		now.note(a)
	}
	return now.list()
}

func (d *dynamicData) noted(id ident.Group) []policy.Affiliation {
	d.mu.Lock()
	status := d.groups[id]
	d.mu.Unlock()
	if status == nil {
		return nil
	}
	return status.list()
}

func (g *groupStatus) list() []policy.Affiliation {
	g.mu.Lock()
	all := slices.Collect(maps.Values(g.affiliations))
	g.mu.Unlock()
	slices.SortFunc(all, func(a, b policy.Affiliation) int {
		return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.User, b.User))
	})
	return all
}
