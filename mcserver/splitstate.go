package mcserver

import (
	"context"
	"iter"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

const ruleCrossed rule = "regroups-crossed"

// adoptionPause is the time between attempts to fetch the policy of stored state.
const adoptionPause = time.Second

// RestsOn reports whether any state depends on a document of the GMS, whose copy
// must then be kept.
func (s *Server) RestsOn(r store.Reader, ref policy.Ref) bool {
	kind, svc, id := ref.Split()
	switch kind {
	case policy.ProfileKind:
		key := scope(svc, ident.User(id))
		return s.users.Get(r, key) != nil || s.listenedTo(topicOf(svc, id)) ||
			some(s.bindings.byUser.Find(r, key)) || some(s.regroups.byUser.Find(r, key))
	case policy.GroupKind:
		group := ident.Group(id)
		return s.regroups.Get(r, group) != nil || s.regroups.containing(r, group) != "" || some(s.regroups.byTemplate.Find(r, group)) ||
			slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
				key := scope(svc, group)
				return s.listenedTo(topicOf(svc, id)) || some(s.users.in(r, svc, group)) || s.emergencies.Get(r, key) != nil ||
					some(s.alerts.byGroup.Find(r, key)) || some(s.bindings.byGroup.Find(r, key))
			})
	default:
		return true
	}
}

func some[K, V any](all iter.Seq2[K, V]) bool {
	for range all {
		return true
	}
	return false
}

func (s *Server) listenedTo(t topic) (listened bool) {
	s.changed.Each(t, func(*listener) { listened = true })
	return listened
}

// unknownPolicy lists the documents that a user's record rests on and of which
// there is no copy. That happens in a store that had its GMS in the same process.
func (s *Server) unknownPolicy(r store.Reader, svc service.ID, id ident.User, u *user) []policy.Ref {
	copies := s.copies()
	if copies == nil {
		return nil
	}
	var refs []policy.Ref
	if !s.ofPartner(ident.URI(id)) {
		refs = append(refs, policy.ProfileRef(svc, id), policy.ConfigRef(svc))
	}
	for _, dev := range u.devices() {
		for _, a := range dev.Affiliations {
			group := a.Group
			if regroup := s.regroups.Get(r, group); regroup != nil {
				group = regroup.Template
			} else if a.Derived { // its regroup has gone, or comes with a constituent's copy
				continue
			}
			if !s.ofPartner(ident.URI(group)) {
				refs = append(refs, policy.GroupRef(group))
			}
		}
	}
	return slices.DeleteFunc(refs, func(ref policy.Ref) bool { return copies.Known(r, ref) })
}

// Adopt fetches the policy that stored users lack from a GMS in another process,
// and then applies it to them. It returns when that is done or the context ends.
func (s *Server) Adopt(ctx context.Context) {
	lacking := map[userKey][]policy.Ref{}
	s.store.View(func(r store.Reader) {
		for key, u := range s.users.All(r) {
			svc, id := key.split()
			if refs := s.unknownPolicy(r, svc, id, u); len(refs) > 0 {
				lacking[key] = refs
			}
		}
	})
	for len(lacking) > 0 && ctx.Err() == nil {
		for key, refs := range lacking {
			if ctx.Err() == nil && s.copies().Know(refs...) == nil && s.store.Update(func(tx *store.Tx) error {
				svc, id := key.split()
				s.enforceAll(tx, svc, []ident.User{id})
				return nil
			}) == nil {
				delete(lacking, key)
			}
		}
		select {
		case <-ctx.Done():
		case <-time.After(adoptionPause):
		}
	}
}

// yieldToGMS removes the regroup that has crossed one of the GMS on the wire: it
// has taken the same constituent, or the same ID.
func (s *Server) yieldToGMS(tx *store.Tx, id ident.Group, after *policy.Group) {
	crossed, reason := id, "the GMS has a group with its ID"
	if after != nil && len(after.Regrouped) > 0 && s.regroups.Get(tx, id) == nil {
		crossed, reason = s.regroups.containing(tx, id), "the GMS has regrouped "+string(id)+" into "+string(after.Regrouped[0].Into)
	}
	if after == nil || s.regroups.Get(tx, crossed) == nil {
		return
	}
	s.dissolveBecause(tx, crossed, verdict{crossed, ruleCrossed, reason})
}
