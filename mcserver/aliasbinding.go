package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// aliasBinding is the functional alias under which a user appears in a group.
// It outlasts log-off and deactivation.
type aliasBinding struct {
	Alias ident.URI `cbor:"1,keyasint"`
}

// serveBinding binds an alias to groups, or unbinds it (TS 24.379 9A.4). All groups change, or none.
func (s *Server) serveBinding(q *request) error {
	var groups []ident.Group
	if list, ok := q.Part(sipbody.ResourceListType); ok {
		var err error
		if groups, err = sipbody.ReadGroupList(list); err != nil {
			return badBody(err)
		}
	}
	bind, alias := q.info.Binding == sipbody.True, q.info.UnbindAlias
	if bind {
		alias = q.info.BindAlias
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		caller, err := s.activeCaller(tx, q)
		switch {
		case err != nil:
			return none, err
		case !caller.profile.Has(policy.BindAlias):
			return none, mayNotBind.in(q.svc).because(caller.user, lacksRight(caller.user, "allow-functional-alias-binding-with-group"))
		case q.info.Binding == sipbody.Absent || alias == "" || len(groups) == 0:
			return none, noBindingTarget.in(q.svc).because(caller.user, objection("", ruleNoAlias,
				"it needs <binding-ind> true with <binding-fa-uri>, or false with <unbinding-fa-uri>, and a resource list of groups"))
		}
		for _, id := range groups {
			key := memberKeyOf(q.svc, id, caller.user)
			if bind {
				err = s.bind(tx, &caller, key, alias)
			} else if old := s.bindings.Get(tx, key); old != nil && old.Alias == alias {
				s.bindings.Delete(tx, key)
			}
			if err != nil {
				return none, err
			}
		}
		return sip.Response{Status: 200}, nil
	})
}

func (s *Server) bind(tx *store.Tx, caller *standing, key memberKey, alias ident.URI) error {
	svc, id, user := key.split()
	if s.ownerOf(tx, id) != nil {
		return notWithPartner.because(user, objection(id, rulePartner, "functional aliases do not cross systems"))
	}
	v := caller.listsAlias(alias).about(id)
	if g := s.groupOf(tx, svc, id); v.rule == "" && (g == nil || !g.hasMember(user)) {
		v = objection(id, ruleNotMember, "%s is no group of %s", id, user)
	}
	if v.rule != "" {
		return noBindingTarget.in(svc).because(user, v)
	}
	if old := s.bindings.Get(tx, key); old != nil && old.Alias != alias {
		return otherAliasBound.in(svc).because(user, objection(id, ruleAliasBound, "%s has bound %s to group %s: unbind that first", user, old.Alias, id))
	}
	s.bindings.Put(tx, key, &aliasBinding{alias})
	return nil
}

// reviewBindings unbinds the aliases that a user's profile no longer lists.
func (s *Server) reviewBindings(tx *store.Tx, svc service.ID, user ident.User, profile *policy.Profile) {
	for _, key := range s.bindings.byUser.Keys(tx, scope(svc, user)) {
		if profile == nil || !slices.Contains(profile.Aliases, s.bindings.Get(tx, key).Alias) {
			s.bindings.Delete(tx, key)
		}
	}
}
