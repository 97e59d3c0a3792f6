package tables

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// Regroups is the table of this server's regroups, with its indexes.
type Regroups struct {
	store.ReadOnly[ident.Group, model.Regroup]
	ByConstituent, ByPreconfigured *store.Index[ident.Group, ident.Group, model.Regroup]
	ByUser                         *store.Index[model.UserKey, ident.Group, model.Regroup]
	ByRequestor                    *store.Index[ident.User, ident.Group, model.Regroup]
}

func indexRegroups(table *store.Table[ident.Group, model.Regroup]) Regroups {
	return Regroups{
		ReadOnly: table.ReadOnly(),
		ByConstituent: store.NewIndex(table, func(_ ident.Group, r *model.Regroup) []ident.Group {
			return slices.Clone(r.Groups)
		}),
		ByPreconfigured: store.NewIndex(table, func(_ ident.Group, r *model.Regroup) []ident.Group {
			return []ident.Group{r.Preconfigured}
		}),
		ByRequestor: store.NewIndex(table, func(_ ident.Group, r *model.Regroup) []ident.User {
			return []ident.User{r.Requestor}
		}),
		ByUser: store.NewIndex(table, func(_ ident.Group, r *model.Regroup) (keys []model.UserKey) {
			for _, user := range r.Users {
				keys = append(keys, model.Scope(r.Service, user))
			}
			return keys
		}),
	}
}

// Containing returns the regroup of which a group is a constituent, or "".
func (t *Regroups) Containing(r store.Reader, constituent ident.Group) ident.Group {
	for id := range t.ByConstituent.Find(r, constituent) {
		return id
	}
	return ""
}

// UsersOf lists a user regroup's users, or the users that are affiliated to a group regroup's constituents.
func (t *Tables) UsersOf(r store.Reader, regroup *model.Regroup) []ident.User {
	users := append(t.AffiliatedTo(r, regroup.Service, regroup.Groups...), regroup.Users...)
	slices.Sort(users)
	return slices.Compact(users)
}

// Group returns a group or a regroup, or nil if the ID names neither. The group may lack the service.
func (t *Tables) Group(r store.Reader, svc service.ID, id ident.Group) *model.Group {
	g := &model.Group{Group: t.Policy.Group(r, id), Service: svc}
	if g.Group == nil {
		if g.Regroup = t.Regroups.Get(r, id); g.Regroup == nil || g.Regroup.Forming != 0 {
			return nil
		}
		if g.Group = g.Regroup.Policy(id, t.Policy.Group(r, g.Regroup.Preconfigured)); g.Group == nil {
			return nil
		}
	}
	for _, constituent := range g.Constituents {
		if c := t.Policy.Group(r, constituent); c != nil {
			g.LocalConstituents = append(g.LocalConstituents, c)
		}
	}
	return g
}

// RegroupedInto returns the regroup or temporary group of which a group is a constituent in the service, or nil.
func (t *Tables) RegroupedInto(r store.Reader, svc service.ID, g *policy.Group) *model.Group {
	id := t.Regroups.Containing(r, g.ID)
	if len(g.Regrouped) > 0 {
		id = g.Regrouped[0].Into
	}
	if id == "" {
		return nil
	}
	if into := t.Group(r, svc, id); into != nil && into.Services[svc] {
		return into
	}
	if len(g.Regrouped) > 0 && !g.Regrouped[0].Unused[svc] && t.OwningPartner(r, id) != nil {
		return model.PartnerTemporaryGroup(g, svc)
	}
	return nil
}

// UsableGroup returns the group that a user's request is for. It refuses a group that does
// not exist or is disabled, and with notMember one that lacks the user (TS 24.379 6.3.5.2).
func (t *Tables) UsableGroup(
	r store.Reader, svc service.ID, id ident.Group, user ident.User, notMember refuse.Warning,
) (*model.Group, error) {
	if err := t.CheckLocal(r, svc, id, user); err != nil {
		return nil, err
	}
	switch g := t.Group(r, svc, id); {
	case g == nil:
		return nil, refuse.NoGroupDocument.Because(user, refuse.NoSuchGroup(id))
	case !g.Services[svc]:
		return nil, refuse.NoGroupDocument.Because(user, refuse.LacksService(id, svc))
	case g.Disabled:
		return nil, refuse.GroupDisabled.Because(user, refuse.IsDisabled(id))
	case !g.Includes(user):
		return nil, notMember.Because(user, refuse.DoesNotList(id, user))
	default:
		return g, nil
	}
}

// RelatedTo lists a group, and the groups whose policy or dynamic data depends on its document.
func (t *Tables) RelatedTo(r store.Reader, id ident.Group, before, after *policy.Group) []ident.Group {
	related := append(t.Regroups.ByConstituent.Keys(r, id), id)
	for regroupID, regroup := range t.Regroups.ByPreconfigured.Find(r, id) {
		related = append(append(related, regroupID), regroup.Groups...)
	}
	for _, g := range [...]*policy.Group{before, after} {
		if g != nil {
			related = slices.Concat(related, g.Constituents, g.Subordinates)
			for _, regrouped := range g.Regrouped {
				related = append(related, regrouped.Into)
			}
		}
	}
	slices.Sort(related)
	return slices.Compact(related)
}

// Emergency returns a group's emergency or imminent peril state.
func (t *Tables) Emergency(r store.Reader, svc service.ID, group ident.Group) policy.Emergency {
	return t.Emergencies.Get(r, model.Scope(svc, group)).Status()
}

// Status returns a group's regroup status, and its emergency state in each service.
func (t *Tables) Status(r store.Reader, group ident.Group) policy.Status {
	status := policy.Status{RegroupedInto: t.Regroups.Containing(r, group), IsRegroup: t.Regroups.Get(r, group) != nil}
	for _, svc := range service.All {
		status.Emergency[svc] = t.Emergency(r, svc, group)
	}
	return status
}
