package mcserver

import (
	"sync"

	"mcxd/internal/fanout"
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/store"
)

// dynamicSubscribers are the subscriptions of a GMS in the same process.
type dynamicSubscribers struct {
	// mu keeps a new subscriber's first report apart from the changes that follow it.
	mu  sync.Mutex
	hub fanout.Hub[ident.Group, *func(policy.Affiliation)]
}

func (d *dynamicSubscribers) tell(group ident.Group, a policy.Affiliation) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hub.Each(group, func(tell *func(policy.Affiliation)) { (*tell)(a) })
}

// SubscribeAffiliations makes the server a policy.DynamicSource (TS 23.280 10.1.5.6.3).
func (s *Server) SubscribeAffiliations(group ident.Group, tell func(policy.Affiliation)) (cancel func()) {
	d := &s.dynamic
	d.mu.Lock()
	defer d.mu.Unlock()
	var current []policy.Affiliation
	s.store.View(func(r store.Reader) {
		for _, svc := range service.All {
			for key, u := range s.users.byGroup.Find(r, scope(svc, group)) {
				_, id := key.split()
				current = append(current, policy.Affiliation{Service: svc, User: id, Clients: u.clientsIn(group)})
			}
		}
	})
	for _, a := range current {
		tell(a)
	}
	d.hub.Add(group, &tell)
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.hub.Remove(group, &tell)
	}
}
