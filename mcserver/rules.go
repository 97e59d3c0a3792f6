package mcserver

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
)

// standing is all that the rules know of one user, besides its record.
type standing struct {
	svc      service.ID
	user     ident.User
	profile  *policy.Profile // nil if there is none
	group    func(ident.Group) *policy.Group
	position func(*user, *device) *geo.Point
	// home is set for a partner's user, which has no profile here.
	home *peering.Peer
	abroad

	allowUnknownPosition bool
}

// unfit objects to a user that may be in no group at all.
func (s *standing) unfit() verdict {
	switch {
	case s.profile == nil:
		return objection("", ruleNoProfile, "%s has no %s user profile", s.user, s.svc.Names().Title)
	case s.profile.Disabled:
		return objection("", ruleProfileDisabled, "the %s user profile of %s is disabled", s.svc.Names().Title, s.user)
	}
	return verdict{}
}

// lists objects unless the group is in use and has the user.
func (s *standing) lists(id ident.Group, g *policy.Group) verdict {
	switch {
	case g == nil:
		return noSuchGroup(id)
	case g.Disabled:
		return isDisabled(id)
	case !g.Services[s.svc]:
		return lacksService(id, s.svc)
	case !g.HasMember(s.svc, s.user):
		return doesNotList(id, s.user)
	}
	return verdict{}
}

// mayVisit is the owner's check of a partner's user. Areas and N2 are for the
// user's own server (TS 23.280 10.8.3.2.2).
func (s *standing) mayVisit(id ident.Group) verdict {
	g := s.group(id)
	switch {
	case s.home == nil:
		return objection(id, rulePartner, "%s is no user of a partner system", s.user)
	case g != nil && g.Services[s.svc] && !g.PermitsPartner(s.svc, s.home.Domain):
		return notPermitted(id, s.home.Domain)
	}
	return s.lists(id, g)
}

func listsGroup(p *policy.Profile, id ident.Group) bool {
	return slices.Contains(p.Groups, id) || slices.Contains(p.Implicit, id)
}

// admitted checks all but the areas, and gives the policy that has those, if any.
// The members of a partner's group are its owner's to check.
func (s *standing) admitted(id ident.Group) (*policy.Group, verdict) {
	if v := s.unfit(); v.rule != "" {
		return nil, v.about(id)
	}
	switch g := s.group(id); {
	case g != nil:
		return g, s.lists(id, g)
	case !s.isPartners(id):
		return nil, cmp.Or(s.server.strange(s.reader, s.svc, s.user, ident.URI(id)), noSuchGroup(id))
	case !listsGroup(s.profile, id):
		return nil, objection(id, ruleNotInProfile, "%s is a partner's group, and the user profile of %s does not list it", id, s.user)
	}
	return s.partnerAreas(id), verdict{}
}

// mayStay checks what must hold for as long as a client is affiliated (TS 23.280 10.8.4.4).
func (s *standing) mayStay(id ident.Group, at *geo.Point) verdict {
	g, v := s.admitted(id)
	if v.rule == "" && g != nil && at != nil && outside(g.Mandatory, *at) {
		return objection(id, ruleLeftArea, "the client is outside the mandatory area of group %s", id)
	}
	return v
}

// mayJoin checks all but N2 for a new affiliation (TS 23.280 10.8.3.1).
func (s *standing) mayJoin(id ident.Group, at *geo.Point) verdict {
	switch g, v := s.admitted(id); {
	case v.rule != "" || !fenced(g):
		return v
	case at == nil && !s.allowUnknownPosition:
		return objection(id, ruleNoPosition, "group %s has an area, and the client has reported no position", id)
	case at != nil && outside(g.Permitted, *at):
		return objection(id, ruleNotPermitted, "the client is outside the permitted area of group %s", id)
	}
	return s.mayStay(id, at)
}

// mayKeep checks an affiliation that a device has in its own right.
func (s *standing) mayKeep(d *device, a affiliation, at *geo.Point) verdict {
	switch {
	case d.Visiting:
		return s.mayVisit(a.Group)
	case a.Remote == "" && s.isPartners(a.Group):
		return noSuchGroup(a.Group)
	case a.Remote == sipbody.Affiliating: // its areas may have been unknown when it asked
		return s.mayJoin(a.Group, at)
	}
	return s.mayStay(a.Group, at)
}

// usualGroups bounds the room that is made for groups before they are granted.
const usualGroups = 16

// replaceSet gives the affiliations of a device that asks for exactly these
// groups. N2 counts distinct groups over all the user's devices. Those that the
// user has already go first, and then the others in the order asked.
func (s *standing) replaceSet(u *user, d *device, wanted []ident.Group, now store.Instant) (granted []affiliation, refused []verdict) {
	asked := make(map[ident.Group]bool, len(wanted)) // true until it is decided
	for _, group := range wanted {
		asked[group] = true
	}
	held := map[ident.Group]bool{}
	granted = slices.Grow(granted, min(len(wanted), usualGroups))
	for i := range u.Devices {
		for _, a := range u.Devices[i].Affiliations {
			switch mine := u.Devices[i].ID == d.ID; {
			case mine && a.Derived:
				asked[a.Group], granted = false, append(granted, a)
			case a.Derived:
			case !mine:
				held[a.Group] = true
			case asked[a.Group]:
				held[a.Group], asked[a.Group], granted = true, false, append(granted, a)
			}
		}
	}
	at := s.position(u, d)
	for _, group := range wanted {
		if !asked[group] {
			continue
		}
		asked[group] = false
		v := s.mayJoin(group, at)
		if v.rule == "" && !held[group] && len(held) >= s.profile.AffiliationLimit() {
			v = s.overN2(group)
		}
		if v.rule != "" {
			refused = append(refused, v)
			continue
		}
		a := affiliation{Group: group, Since: now}
		if s.isPartners(group) {
			a.Remote = sipbody.Affiliating
		} else if g := s.group(group); g != nil {
			a.Group = g.ID // one string for all its members
		}
		held[group], granted = true, append(granted, a)
	}
	return granted, refused
}

func (s *standing) overN2(group ident.Group) verdict {
	return objection(group, ruleN2, "%s may be affiliated to %d groups at once (N2)", s.user, s.profile.AffiliationLimit())
}

// review gives, for each device, the affiliations that may not stay. If N2 has
// been lowered, the groups that were joined last are the ones to go.
func (s *standing) review(u *user) map[ident.Client][]verdict {
	type holding struct {
		affiliation
		client ident.Client
	}
	ended := map[ident.Client][]verdict{}
	var staying []holding
	for i := range u.Devices {
		d := &u.Devices[i]
		at := s.position(u, d)
		for _, a := range d.Affiliations {
			if a.Derived {
				continue
			}
			if v := s.mayKeep(d, a, at); v.rule != "" {
				ended[d.ID] = append(ended[d.ID], v)
			} else if !d.Visiting {
				staying = append(staying, holding{a, d.ID})
			}
		}
	}
	slices.SortStableFunc(staying, func(a, b holding) int { return cmp.Compare(a.Since, b.Since) })
	held := map[ident.Group]bool{}
	for _, h := range staying {
		if held[h.Group] || len(held) < s.profile.AffiliationLimit() {
			held[h.Group] = true
		} else {
			ended[h.client] = append(ended[h.client], s.overN2(h.Group))
		}
	}
	return ended
}
