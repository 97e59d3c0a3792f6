// Package dynamicdata is the GMS's view of the dynamic data that the MC service server holds
// (TS 23.280 10.1.5.5): who is affiliated to each group, and each group's regroup and emergency status.
//
// The GMS subscribes once for each group (TS 23.280 10.1.5.6.3), and keeps what it is notified of
// in memory. Nothing is stored, because a subscription starts with the full state.
package dynamicdata

import (
	"sync"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

// View holds the dynamic data of all groups. The zero value has no source, and is empty.
type View struct {
	affiliations subscriptions[affiliationSet]
	local        inProcessServer // if set, it replaces the subscriptions to affiliations

	statuses     subscriptions[atomic.Pointer[policy.Status]]
	statusSource policy.StatusSource // nil until FollowStatus
}

// GroupCommitted subscribes to a new group's dynamic data, and unsubscribes from a deleted group's.
func (v *View) GroupCommitted(id ident.Group, exists bool) {
	v.affiliations.update(id, exists)
	v.statuses.update(id, exists)
}

// subscriptions holds one subscription for each group, with the state S that its notifications update.
type subscriptions[S any] struct {
	mu        sync.Mutex
	subscribe func(ident.Group, *S) (cancel func()) // nil until start
	groups    map[ident.Group]*subscription[S]
}

type subscription[S any] struct {
	state  S
	cancel func()
}

// start lists the existing groups only once update is in effect, so that it misses no new group.
func (s *subscriptions[S]) start(existing func() []ident.Group, subscribe func(ident.Group, *S) (cancel func())) {
	s.mu.Lock()
	s.subscribe, s.groups = subscribe, map[ident.Group]*subscription[S]{}
	s.mu.Unlock()
	for _, id := range existing() {
		s.update(id, true)
	}
}

func (s *subscriptions[S]) update(id ident.Group, exists bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch sub := s.groups[id]; {
	case exists && sub == nil && s.subscribe != nil:
		sub = &subscription[S]{}
		sub.cancel = s.subscribe(id, &sub.state)
		s.groups[id] = sub
	case !exists && sub != nil:
		sub.cancel()
		delete(s.groups, id)
	}
}

// state returns nil for a group without a subscription.
func (s *subscriptions[S]) state(id ident.Group) *S {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sub := s.groups[id]; sub != nil {
		return &sub.state
	}
	return nil
}
