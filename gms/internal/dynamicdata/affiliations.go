package dynamicdata

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// inProcessServer is an MC service server in this process. The View reads its records directly,
// because a copy would slow every PUBLISH and take a tenth of all memory.
type inProcessServer interface {
	Affiliations(ident.Group) []policy.Affiliation
}

// FollowAffiliations subscribes to the affiliation status of the existing groups, and of later ones.
func (v *View) FollowAffiliations(source policy.DynamicSource, existing func() []ident.Group) {
	if local, ok := source.(inProcessServer); ok {
		v.local = local
		return
	}
	v.affiliations.start(existing, func(id ident.Group, set *affiliationSet) func() {
		return source.SubscribeAffiliations(id, set.apply)
	})
}

// Affiliations lists a group's affiliated members, sorted by service and ID.
func (v *View) Affiliations(id ident.Group) []policy.Affiliation {
	if v.local != nil {
		var set affiliationSet
		for _, a := range v.local.Affiliations(id) {
			set.apply(a)
		}
		return set.list()
	}
	if set := v.affiliations.state(id); set != nil {
		return set.list()
	}
	return nil
}

// affiliationSet holds the affiliated members of one group.
type affiliationSet struct {
	mu      sync.Mutex
	members map[memberKey]policy.Affiliation
}

type memberKey struct {
	svc  service.ID
	user ident.User
}

func (s *affiliationSet) apply(a policy.Affiliation) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(a.Clients) == 0 {
		delete(s.members, memberKey{a.Service, a.User})
		return
	}
	if s.members == nil {
		s.members = map[memberKey]policy.Affiliation{}
	}
	a.Clients = slices.Sorted(slices.Values(a.Clients))
	s.members[memberKey{a.Service, a.User}] = a
}

func (s *affiliationSet) list() []policy.Affiliation {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.members))
	s.mu.Unlock()
	slices.SortFunc(all, func(a, b policy.Affiliation) int {
		return cmp.Or(cmp.Compare(a.Service, b.Service), cmp.Compare(a.User, b.User))
	})
	return all
}
