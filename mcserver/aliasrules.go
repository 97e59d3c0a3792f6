package mcserver

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// activation is a functional alias that a client has activated (TS 24.379 9A).
type activation struct {
	Alias ident.URI     `cbor:"1,keyasint"`
	Since store.Instant `cbor:"2,keyasint"`
}

// activatedSince gives when the user first activated an alias at any client, or 0.
func (u *user) activatedSince(alias ident.URI) (since store.Instant) {
	for i := range u.devices() {
		for _, a := range u.Devices[i].Aliases {
			if a.Alias == alias && (since == 0 || a.Since < since) {
				since = a.Since
			}
		}
	}
	return since
}

// activeAliases lists the aliases that the user has activated at any client.
func (u *user) activeAliases() (aliases []ident.URI) {
	for i := range u.devices() {
		for _, a := range u.Devices[i].Aliases {
			aliases = append(aliases, a.Alias)
		}
	}
	slices.Sort(aliases)
	return slices.Compact(aliases)
}

// holder is a user that has activated an alias.
type holder struct {
	user  ident.User
	since store.Instant
}

// holdersOf lists an alias's users, the earliest first.
func (s *Server) holdersOf(r store.Reader, svc service.ID, alias ident.URI) (holders []holder) {
	for key, u := range s.users.byAlias.Find(r, scope(svc, alias)) {
		if since := u.activatedSince(alias); since != 0 {
			_, id := key.split()
			holders = append(holders, holder{id, since})
		}
	}
	slices.SortStableFunc(holders, func(a, b holder) int { return cmp.Compare(a.since, b.since) })
	return holders
}

func (s *standing) listsAlias(alias ident.URI) verdict {
	if v := s.unfit(); v.rule != "" || slices.Contains(s.profile.Aliases, alias) {
		return v
	}
	return objection("", ruleAliasNotListed, "the user profile of %s does not list the functional alias %s", s.user, alias)
}

// mayHold checks all but the number of an alias's users. definition is nil for
// an alias that the service configuration does not have.
func (s *standing) mayHold(alias ident.URI, definition *policy.Alias) verdict {
	switch v := s.listsAlias(alias); {
	case v.rule != "":
		return v
	case definition == nil:
		return noSuchAlias(alias, s.svc)
	case !definition.Users[s.user]:
		return objection("", ruleAliasNotListed, "the service configuration does not list %s for the functional alias %s", s.user, alias)
	}
	return verdict{}
}

// claim is the outcome of asking for an alias. With no verdict it is granted.
type claim struct {
	verdict
	displaced ident.User // by a take-over
	offered   bool       // it would be granted as a take-over
}

// claimAlias decides an activation (TS 24.379 9A.2.2.3.3). A take-over
// displaces the user that has had the alias longest.
func (s *standing) claimAlias(alias ident.URI, definition *policy.Alias, holders []holder, takeOver bool) claim {
	if v := s.mayHold(alias, definition); v.rule != "" {
		return claim{verdict: v}
	}
	if definition.MaxActivations == 0 || len(holders) < definition.MaxActivations ||
		slices.ContainsFunc(holders, func(h holder) bool { return h.user == s.user }) {
		return claim{}
	}
	mayTakeOver := s.mayTakeOver(definition)
	if mayTakeOver && takeOver {
		return claim{displaced: holders[0].user}
	}
	return claim{verdict: aliasIsFull(alias, definition), offered: mayTakeOver}
}

func (s *standing) mayTakeOver(definition *policy.Alias) bool {
	return definition.AllowTakeover && s.profile.Has(policy.TakeOverAlias)
}

func noSuchAlias(alias ident.URI, svc service.ID) verdict {
	return objection("", ruleNoAlias, "the %s service configuration has no functional alias %s", svc.Names().Title, alias)
}

func aliasIsFull(alias ident.URI, definition *policy.Alias) verdict {
	return objection("", ruleAliasLimit, "the functional alias %s may have %d users at once", alias, definition.MaxActivations)
}

// mayLeave holds the rules by which an alias keeps its user in a group (TS
// 24.379 9.2.2.3.3). isLast reports whether the user, and no other affiliated
// one, has bound an alias to the group.
func mayLeave(g *policy.Group, id ident.User, u *user, isLast func(ident.URI) bool) verdict {
	for _, alias := range g.KeepAffiliated {
		if u.activatedSince(alias) != 0 {
			return objection(g.ID, ruleMustStay, "%s cannot leave group %s while it has the functional alias %s", id, g.ID, alias)
		}
	}
	for _, alias := range g.KeepLastAffiliated {
		if isLast(alias) {
			return objection(g.ID, ruleMustStay, "%s cannot leave group %s as the last one there with the functional alias %s", id, g.ID, alias)
		}
	}
	return verdict{}
}
