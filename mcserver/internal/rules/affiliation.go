package rules

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

func (p *UserPolicy) checkMembership(id ident.Group, g *policy.Group) refuse.Reason {
	switch {
	case g == nil:
		return refuse.NoSuchGroup(id)
	case g.Disabled:
		return refuse.IsDisabled(id)
	case !g.Services[p.Service]:
		return refuse.LacksService(id, p.Service)
	case !g.HasMember(p.Service, p.User):
		return refuse.DoesNotList(id, p.User)
	}
	return refuse.Reason{}
}

// MayPartnerUserAffiliate is the owning server's check of a partner's user. The
// serving server checks the areas and N2 (TS 23.280 10.8.3.2.2).
func (p *UserPolicy) MayPartnerUserAffiliate(id ident.Group) refuse.Reason {
	g := p.Group(id)
	switch {
	case p.Partner == "":
		return refuse.NoPartnerUser(id, p.User)
	case g != nil && g.Services[p.Service] && !g.PermitsPartner(p.Service, p.Partner):
		return refuse.PartnerNotPermitted(id, p.Partner)
	}
	return p.checkMembership(id, g)
}

// ProfileLists reports whether the user profile lists a group, or affiliates to it implicitly.
func (p *UserPolicy) ProfileLists(id ident.Group) bool {
	return slices.Contains(p.Profile.Groups, id) || slices.Contains(p.Profile.Implicit, id)
}

// checkAllButAreas also returns the policy that has the group's areas, if there is one.
// The owning server checks the membership of a partner's group.
func (p *UserPolicy) checkAllButAreas(id ident.Group) (*policy.Group, refuse.Reason) {
	if why := p.CheckProfile(); why.Refused() {
		return nil, why.About(id)
	}
	switch g := p.Group(id); {
	case g != nil:
		return g, p.checkMembership(id, g)
	case !p.IsPartnerGroup(id):
		return nil, cmp.Or(p.CheckDomain(ident.URI(id)), refuse.NoSuchGroup(id))
	case !p.ProfileLists(id):
		return nil, refuse.New(id, refuse.RuleNotInProfile,
			"%s is a partner's group, and the user profile of %s does not list it", id, p.User)
	}
	return p.PartnerAreas(id), refuse.Reason{}
}

// mayStay checks what must hold for as long as a client is affiliated (TS 23.280 10.8.4.4).
func (p *UserPolicy) mayStay(id ident.Group, at *geo.Point) refuse.Reason {
	g, why := p.checkAllButAreas(id)
	if !why.Refused() && g != nil && at != nil && outside(g.Mandatory, *at) {
		return refuse.New(id, refuse.RuleLeftArea, "the client is outside the mandatory area of group %s", id)
	}
	return why
}

// MayAffiliate checks all but N2 for a new affiliation (TS 23.280 10.8.3.1). at is
// nil for a client that has reported no position.
func (p *UserPolicy) MayAffiliate(id ident.Group, at *geo.Point) refuse.Reason {
	switch g, why := p.checkAllButAreas(id); {
	case why.Refused() || !HasArea(g):
		return why
	case at == nil && !p.AllowUnknownPosition:
		return refuse.New(id, refuse.RuleNoPosition, "group %s has an area, and the client has reported no position", id)
	case at != nil && outside(g.Permitted, *at):
		return refuse.New(id, refuse.RuleNotPermitted, "the client is outside the permitted area of group %s", id)
	}
	return p.mayStay(id, at)
}

// mayKeep checks an existing affiliation that is not via a regroup.
func (p *UserPolicy) mayKeep(c *model.Client, a model.Affiliation, at *geo.Point) refuse.Reason {
	switch {
	case c.OfPartner:
		return p.MayPartnerUserAffiliate(a.Group)
	case a.Remote == "" && p.IsPartnerGroup(a.Group):
		return refuse.NoSuchGroup(a.Group)
	case a.Remote == sipbody.Affiliating: // the areas may have been unknown when the client asked
		return p.MayAffiliate(a.Group, at)
	}
	return p.mayStay(a.Group, at)
}

// usualGroups bounds the memory that is allocated for groups before they are granted.
const usualGroups = 16

// ReplaceAffiliations returns the affiliations of a client that asks for exactly these
// groups. N2 counts distinct groups over all the user's clients. The groups that the
// user already has go first, and then the others in the order asked.
func (p *UserPolicy) ReplaceAffiliations(u *model.User, c *model.Client, wanted []ident.Group, now model.Instant) (
	granted []model.Affiliation, refused []refuse.Reason,
) {
	undecided := make(map[ident.Group]bool, len(wanted))
	for _, group := range wanted {
		undecided[group] = true
	}
	counted := map[ident.Group]bool{} // towards N2
	granted = slices.Grow(granted, min(len(wanted), usualGroups))
	for i := range u.Clients {
		for _, a := range u.Clients[i].Affiliations {
			switch own := u.Clients[i].ID == c.ID; {
			case own && a.ViaRegroup:
				undecided[a.Group], granted = false, append(granted, a)
			case a.ViaRegroup:
			case !own:
				counted[a.Group] = true
			case undecided[a.Group]:
				counted[a.Group], undecided[a.Group], granted = true, false, append(granted, a)
			}
		}
	}
	at := p.Position(u, c)
	for _, group := range wanted {
		if !undecided[group] {
			continue
		}
		undecided[group] = false
		why := p.MayAffiliate(group, at)
		if !why.Refused() && !counted[group] && len(counted) >= p.Profile.AffiliationLimit() {
			why = p.overN2(group)
		}
		if why.Refused() {
			refused = append(refused, why)
			continue
		}
		a := model.Affiliation{Group: group, Since: now}
		if p.IsPartnerGroup(group) {
			a.Remote = sipbody.Affiliating
		} else if g := p.Group(group); g != nil {
			a.Group = g.ID // so that all its members share one string
		}
		counted[group], granted = true, append(granted, a)
	}
	return granted, refused
}

func (p *UserPolicy) overN2(group ident.Group) refuse.Reason {
	return refuse.New(group, refuse.RuleN2,
		"%s may be affiliated to %d groups at once (N2)", p.User, p.Profile.AffiliationLimit())
}

// ReviewAffiliations returns, for each client, the affiliations that must end. If N2
// has been lowered, the groups that were joined last end first.
func (p *UserPolicy) ReviewAffiliations(u *model.User) map[ident.Client][]refuse.Reason {
	type clientAffiliation struct {
		model.Affiliation
		client ident.Client
	}
	ended := map[ident.Client][]refuse.Reason{}
	var staying []clientAffiliation
	for i := range u.Clients {
		c := &u.Clients[i]
		at := p.Position(u, c)
		for _, a := range c.Affiliations {
			if a.ViaRegroup {
				continue
			}
			if why := p.mayKeep(c, a, at); why.Refused() {
				ended[c.ID] = append(ended[c.ID], why)
			} else if !c.OfPartner {
				staying = append(staying, clientAffiliation{a, c.ID})
			}
		}
	}
	slices.SortStableFunc(staying, func(a, b clientAffiliation) int { return cmp.Compare(a.Since, b.Since) })
	counted := map[ident.Group]bool{}
	for _, a := range staying {
		if counted[a.Group] || len(counted) < p.Profile.AffiliationLimit() {
			counted[a.Group] = true
		} else {
			ended[a.client] = append(ended[a.client], p.overN2(a.Group))
		}
	}
	return ended
}
