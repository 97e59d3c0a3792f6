package userrecord

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
)

// Enforce applies the rules to the record of each user that has one, once. It reorders users.
func (r *Records) Enforce(tx *store.Tx, svc service.ID, users ...ident.User) {
	slices.Sort(users)
	for _, user := range slices.Compact(users) {
		if r.db.User(tx, svc, user) != nil {
			r.Begin(tx, svc, user).enforce()
		}
	}
}

// enforce ends what the rules no longer allow (TS 23.280 10.8.4.4), and saves if anything has changed.
func (e *Edit) enforce() {
	if len(e.db.UnknownPolicy(e.tx, e.Policy.Service, e.Policy.User, &e.User)) > 0 {
		return // nothing ends only because its policy has not been fetched
	}
	moved := e.updateAreas()
	ended := e.Policy.ReviewAffiliations(&e.User)
	for i := range e.Clients {
		c := &e.Clients[i]
		reasons := ended[c.ID]
		c.Affiliations = slices.DeleteFunc(slices.Clone(c.Affiliations), func(a model.Affiliation) bool {
			return slices.ContainsFunc(reasons, func(why refuse.Reason) bool { return why.Group == a.Group })
		})
		e.Log("de-affiliated", c.ID, reasons...)
	}
	if deactivated := e.reviewAliases(); moved || deactivated || len(ended) > 0 || e.UpdateRegroups() {
		e.Save()
	}
}

// updateAreas records which areas each client is in, and notifies it of entries and exits.
func (e *Edit) updateAreas() (changed bool) {
	for i := range e.Clients {
		c := &e.Clients[i]
		at := e.Policy.Position(&e.User, c)
		if at == nil || e.Policy.CheckProfile().Refused() {
			continue
		}
		inside, crossings := rules.Locate(c, *at, e.groupsOfUser())
		for _, crossing := range crossings {
			e.records.options.Notices.Area(e.tx, e.Policy.Service, crossing, e.Policy.User, c)
		}
		if !slices.Equal(inside, c.Inside) {
			c.Inside, changed = inside, true
		}
	}
	return changed
}

// groupsOfUser lists the user's local groups, and the partners' groups in its profile whose areas are known.
func (e *Edit) groupsOfUser() []*policy.Group {
	groups := slices.Clip(e.db.Policy.GroupsOf(e.tx, e.Policy.Service, e.Policy.User))
	for _, id := range e.Policy.Profile.Groups {
		if g := e.Policy.PartnerAreas(id); g != nil {
			groups = append(groups, g)
		}
	}
	return groups
}

// DeactivateAliases deactivates, at all the user's clients, each alias that check refuses.
func (e *Edit) DeactivateAliases(check func(ident.URI) refuse.Reason) (changed bool) {
	for i := range e.Clients {
		c := &e.Clients[i]
		var ended []refuse.Reason
		c.Aliases = slices.DeleteFunc(slices.Clone(c.Aliases), func(a model.Activation) bool {
			why := check(a.Alias)
			if why.Refused() {
				ended = append(ended, why)
			}
			return why.Refused()
		})
		e.Log("alias deactivated", c.ID, ended...)
		changed = changed || len(ended) > 0
	}
	return changed
}

// reviewAliases deactivates the aliases that the user may no longer use, and withdraws
// the status take-over-possible where the user could no longer take over.
func (e *Edit) reviewAliases() (changed bool) {
	definitions := e.db.Policy.ServiceConfig(e.tx, e.Policy.Service).Aliases
	check := func(alias ident.URI) refuse.Reason { return e.Policy.MayUseAlias(alias, definitions[alias]) }
	changed = e.DeactivateAliases(check)
	impossible := func(alias ident.URI) bool { return check(alias).Refused() || !e.Policy.MayTakeOver(definitions[alias]) }
	for i := range e.Clients {
		if c := &e.Clients[i]; slices.ContainsFunc(c.TakeOverPossible, impossible) {
			c.TakeOverPossible, changed = slices.DeleteFunc(slices.Clone(c.TakeOverPossible), impossible), true
		}
	}
	return changed
}
