package rules

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// CheckAliasListed refuses an alias that the user profile does not list.
func (p *UserPolicy) CheckAliasListed(alias ident.URI) refuse.Reason {
	if why := p.CheckProfile(); why.Refused() || slices.Contains(p.Profile.Aliases, alias) {
		return why
	}
	return refuse.New("", refuse.RuleAliasNotListed,
		"the user profile of %s does not list the functional alias %s", p.User, alias)
}

// MayUseAlias checks all but the number of an alias's users. definition is nil for
// an alias that the service configuration does not have.
func (p *UserPolicy) MayUseAlias(alias ident.URI, definition *policy.Alias) refuse.Reason {
	switch why := p.CheckAliasListed(alias); {
	case why.Refused():
		return why
	case definition == nil:
		return refuse.NoSuchAlias(alias, p.Service)
	case !definition.Users[p.User]:
		return refuse.New("", refuse.RuleAliasNotListed,
			"the service configuration does not list %s for the functional alias %s", p.User, alias)
	}
	return refuse.Reason{}
}

// ActivationResult is the outcome of asking for an alias. It is granted unless there is a reason.
type ActivationResult struct {
	refuse.Reason
	Displaced        ident.User // who loses the alias by a take-over
	TakeOverPossible bool       // it would be granted as a take-over
}

// DecideActivation decides an activation (TS 24.379 9A.2.2.3.3). users lists the
// alias's users, the earliest first, and a take-over displaces the earliest.
func (p *UserPolicy) DecideActivation(
	alias ident.URI, definition *policy.Alias, users []model.AliasUser, takeOver bool,
) ActivationResult {
	if why := p.MayUseAlias(alias, definition); why.Refused() {
		return ActivationResult{Reason: why}
	}
	if definition.MaxActivations == 0 || len(users) < definition.MaxActivations ||
		slices.ContainsFunc(users, func(u model.AliasUser) bool { return u.User == p.User }) {
		return ActivationResult{}
	}
	possible := p.MayTakeOver(definition)
	if possible && takeOver {
		return ActivationResult{Displaced: users[0].User}
	}
	return ActivationResult{Reason: refuse.AliasIsFull(alias, definition.MaxActivations), TakeOverPossible: possible}
}

// MayTakeOver reports whether both the alias and the user profile allow a take-over.
func (p *UserPolicy) MayTakeOver(definition *policy.Alias) bool {
	return definition.AllowTakeover && p.Profile.Has(policy.TakeOverAlias)
}

// MayDeaffiliate applies the rules by which an alias keeps its user in a group
// (TS 24.379 9.2.2.3.3). isLast reports whether the user, and no other affiliated
// user, has bound an alias to the group.
func MayDeaffiliate(g *policy.Group, id ident.User, u *model.User, isLast func(ident.URI) bool) refuse.Reason {
	for _, alias := range g.KeepAffiliated {
		if u.ActivatedSince(alias) != 0 {
			return refuse.New(g.ID, refuse.RuleMustStay,
				"%s cannot leave group %s while it has the functional alias %s", id, g.ID, alias)
		}
	}
	for _, alias := range g.KeepLastAffiliated {
		if isLast(alias) {
			return refuse.New(g.ID, refuse.RuleMustStay,
				"%s cannot leave group %s as the last one there with the functional alias %s", id, g.ID, alias)
		}
	}
	return refuse.Reason{}
}
