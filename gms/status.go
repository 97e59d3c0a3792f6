package gms

import (
	"sync"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
)

// statuses is the GMS's view of the regroup and emergency status that the MC
// service server holds (TS 23.280 10.1.5.5). Like dynamicData, it is not stored.
type statuses struct {
	source policy.StatusSource // nil until FollowStatus

	mu     sync.Mutex
	groups map[ident.Group]*followedStatus
}

type followedStatus struct {
	cancel func()
	latest atomic.Pointer[policy.Status]
}

// FollowStatus subscribes to the regroup and emergency status of every group, now
// and as groups come and go (TS 23.280 10.1.5.6.3), and makes the GMS's regroups
// respect it. Call it once, before the node starts to serve.
func (s *Server) FollowStatus(source policy.StatusSource) {
	s.statuses.source, s.statuses.groups = source, map[ident.Group]*followedStatus{}
	for _, id := range s.groups.ids() {
		s.statuses.groupChanged(id, true)
	}
}

func (s *statuses) groupChanged(id ident.Group, exists bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch followed := s.groups[id]; {
	case exists && followed == nil && s.source != nil:
		followed = &followedStatus{}
		followed.cancel = s.source.SubscribeStatus(id, func(status policy.Status) { followed.latest.Store(&status) })
		s.groups[id] = followed
	case !exists && followed != nil:
		followed.cancel()
		delete(s.groups, id)
	}
}

// current is for decisions, which a notification could reach too late.
func (s *statuses) current(r store.Reader, id ident.Group) policy.Status {
	if s.source == nil {
		return policy.Status{}
	}
	return s.source.Status(r, id)
}

// told gives the status that was last notified.
func (s *statuses) told(id ident.Group) policy.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	if followed := s.groups[id]; followed != nil && followed.latest.Load() != nil {
		return *followed.latest.Load()
	}
	return policy.Status{}
}

func (s *statuses) describe(id ident.Group) []policy.GroupData {
	if s.source == nil {
		return nil
	}
	return s.source.Describe(id)
}
