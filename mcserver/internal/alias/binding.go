package alias

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// ServeBinding binds an alias to groups, or unbinds it (TS 24.379 9A.4). All the groups change, or none.
func (s *Aliases) ServeBinding(q *request.Request) error {
	var groups []ident.Group
	if list, ok := q.Part(sipbody.ResourceListType); ok {
		var err error
		if groups, err = sipbody.ReadGroupList(list); err != nil {
			return refuse.BadBody(err)
		}
	}
	bind, alias := q.Info.Binding == sipbody.True, q.Info.UnbindAlias
	if bind {
		alias = q.Info.BindAlias
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		caller, err := q.ActiveCaller(tx)
		if err != nil {
			return none, err
		}
		if why := caller.CheckRight(policy.BindAlias, "allow-functional-alias-binding-with-group"); why.Refused() {
			return none, refuse.MayNotBind.In(q.Service).Because(caller.User, why)
		}
		if q.Info.Binding == sipbody.Absent || alias == "" || len(groups) == 0 {
			return none, refuse.NoBindingTarget.In(q.Service).Because(caller.User, refuse.New("", refuse.RuleNoAlias,
				"it needs <binding-ind> true with <binding-fa-uri>, or false with <unbinding-fa-uri>, "+
					"and a resource list of groups"))
		}
		for _, id := range groups {
			key := model.MemberKeyOf(q.Service, id, caller.User)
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

func (s *Aliases) bind(tx *store.Tx, caller *rules.UserPolicy, key model.MemberKey, alias ident.URI) error {
	svc, id, user := key.Split()
	if caller.IsPartnerGroup(id) {
		return refuse.AliasAcrossSystems(user, id)
	}
	why := caller.CheckAliasListed(alias).About(id)
	if g := s.db.Group(tx, svc, id); !why.Refused() && (g == nil || !g.Includes(user)) {
		why = refuse.New(id, refuse.RuleNotMember, "%s is no group of %s", id, user)
	}
	if why.Refused() {
		return refuse.NoBindingTarget.In(svc).Because(user, why)
	}
	if old := s.bindings.Get(tx, key); old != nil && old.Alias != alias {
		return refuse.OtherAliasBound.In(svc).Because(user,
			refuse.New(id, refuse.RuleAliasBound, "%s has bound %s to group %s: unbind that first", user, old.Alias, id))
	}
	s.bindings.Put(tx, key, &model.AliasBinding{Alias: alias})
	return nil
}

// ProfileChanged unbinds the aliases that a user's profile no longer lists. profile is nil if it was deleted.
func (s *Aliases) ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, profile *policy.Profile) {
	for _, key := range s.db.AliasBindings.ByUser.Keys(tx, model.Scope(svc, user)) {
		if profile == nil || !slices.Contains(profile.Aliases, s.bindings.Get(tx, key).Alias) {
			s.bindings.Delete(tx, key)
		}
	}
}

// GroupChanged deletes the bindings of a group that has gone, and of users that are no longer its members.
func (s *Aliases) GroupChanged(tx *store.Tx, svc service.ID, id ident.Group) {
	g := s.db.Group(tx, svc, id)
	for _, key := range s.db.AliasBindings.ByGroup.Keys(tx, model.Scope(svc, id)) {
		if _, _, user := key.Split(); g == nil || !g.Services[svc] || !g.Includes(user) {
			s.bindings.Delete(tx, key)
		}
	}
}
