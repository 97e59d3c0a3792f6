package dynamicdata

import (
	"sync"

	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/ident"
)

// Subscribers holds the subscriptions of a GMS in this process to one type of dynamic data.
type Subscribers[T any] struct {
	// mu keeps a new subscriber's first notification ahead of the changes that follow it.
	mu  sync.Mutex
	hub fanout.Hub[ident.Group, *func(T)]
}

// Notify passes a change to the group's subscribers.
func (s *Subscribers[T]) Notify(group ident.Group, change T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hub.Each(group, func(notify *func(T)) { (*notify)(change) })
}

// Add notifies a new subscriber of the current state, and from then on of each change.
func (s *Subscribers[T]) Add(group ident.Group, notify func(T), current func() []T) (cancel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, state := range current() {
		notify(state)
	}
	s.hub.Add(group, &notify)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.hub.Remove(group, &notify)
	}
}
