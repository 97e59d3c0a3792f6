package mcserver

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// group is the policy of anything that has a group ID, in one service: a group,
// a temporary group of the GMS, or a regroup of this server.
type group struct {
	*policy.Group
	svc          service.ID
	constituents []*policy.Group
	// regroup is set for a regroup of this server, whose policy is its template's.
	regroup *regroup
}

// unknownTemplate stands for the preconfigured group of a partner's regroup. It
// grants nothing, and is not said to protect less than any constituent.
var unknownTemplate = func() *policy.Group {
	g := &policy.Group{}
	for svc := range g.Settings {
		g.Settings[svc] = policy.Settings{ProtectMedia: true, ProtectControl: true}
	}
	return g
}()

// groupOf gives nil if the ID names nothing. The group may lack the service.
func (s *Server) groupOf(r store.Reader, svc service.ID, id ident.Group) *group {
	g := &group{Group: s.policy.Group(r, id), svc: svc}
	if g.Group == nil {
		if g.regroup = s.regroups.Get(r, id); g.regroup == nil || g.regroup.Forming != 0 {
			return nil
		}
		template := s.policy.Group(r, g.regroup.Template)
		if g.regroup.Foreign {
			template = unknownTemplate
		}
		if g.Group = g.regroup.policy(id, template); g.Group == nil {
			return nil
		}
	}
	for _, constituent := range g.Constituents {
		if c := s.policy.Group(r, constituent); c != nil {
			g.constituents = append(g.constituents, c)
		}
	}
	return g
}

// regroupedInto gives the regroup, of either kind, that a group is a constituent
// of in the service, or nil.
func (s *Server) regroupedInto(r store.Reader, svc service.ID, g *policy.Group) *group {
	id := s.regroups.containing(r, g.ID)
	if len(g.Regrouped) > 0 {
		id = g.Regrouped[0].Into
	}
	if id == "" {
		return nil
	}
	if into := s.groupOf(r, svc, id); into != nil && into.Services[svc] {
		return into
	}
	if len(g.Regrouped) > 0 && !g.Regrouped[0].Unused[svc] && s.ownerOf(r, id) != nil {
		return markedBy(g, svc)
	}
	return nil
}

// markedBy gives a partner's temporary group, as far as a constituent's mark describes it.
func markedBy(constituent *policy.Group, svc service.ID) *group {
	mark := constituent.Regrouped[0]
	g := &policy.Group{ID: mark.Into, Temporary: true, Constituents: mark.Constituents, Services: constituent.Services, Settings: constituent.Settings}
	if mark.SecurityLowered {
		g.Settings[svc] = mark.Settings
	}
	return &group{Group: g, svc: svc, constituents: []*policy.Group{constituent}}
}

// hasMember also holds for the members of a regroup's constituents.
func (g *group) hasMember(user ident.User) bool {
	return g.HasMember(g.svc, user) ||
		g.Services[g.svc] && slices.ContainsFunc(g.constituents, func(c *policy.Group) bool { return c.HasMember(g.svc, user) })
}

// listings gives the constituents, if any, and then the group itself.
func (g *group) listings() []*policy.Group { return append(slices.Clip(g.constituents), g.Group) }

// receivesOnly also holds for a user whom a constituent of a regroup marks so.
func (g *group) receivesOnly(user ident.User) bool {
	return slices.ContainsFunc(g.listings(), func(c *policy.Group) bool {
		member, _ := c.Member(g.svc, user)
		return member.ReceiveOnly
	})
}

// allows applies the group's own rules, under which a member of a constituent
// is a member. A temporary group of the GMS usually has none, so there any
// constituent's rules count too. To see the members of a regroup takes the right
// in every constituent: its own rules may be the requester's work.
func (g *group) allows(action policy.Action, user ident.User, now time.Time) bool {
	grants := func(c *policy.Group) bool { return c.Allows(action, g.svc, user, now) }
	if len(g.constituents) > 0 && action&(policy.GetMemberList|policy.GetAffiliationList) != 0 {
		return !slices.ContainsFunc(g.constituents, func(c *policy.Group) bool { return !grants(c) })
	}
	return grants(g.Group) || g.hasMember(user) && g.AllowsMember(action, g.svc, user, now) ||
		g.regroup == nil && slices.ContainsFunc(g.constituents, grants)
}

// nextValidityChange is when allows may next answer differently, or the zero time.
func (g *group) nextValidityChange(now time.Time) time.Time {
	next := g.NextValidityChange(now)
	for _, c := range g.constituents {
		if at := c.NextValidityChange(now); !at.IsZero() && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	return next
}

// lowers reports whether the regroup protects less than its constituent does.
func (g *group) lowers(constituent *policy.Group) bool {
	return g.Settings[g.svc].ProtectsLessThan(constituent.Settings[g.svc])
}

// usableGroup finds the group that a request is for, and refuses one that does
// not exist, is disabled, or does not have the user (TS 24.379 6.3.5.2).
func (s *Server) usableGroup(r store.Reader, svc service.ID, id ident.Group, user ident.User, notMember warning) (*group, error) {
	if err := s.checkLocal(r, svc, id, user); err != nil {
		return nil, err
	}
	switch g := s.groupOf(r, svc, id); {
	case g == nil:
		return nil, noGroupDocument.because(user, noSuchGroup(id))
	case !g.Services[svc]:
		return nil, noGroupDocument.because(user, lacksService(id, svc))
	case g.Disabled:
		return nil, groupDisabled.because(user, isDisabled(id))
	case !g.hasMember(user):
		return nil, notMember.because(user, doesNotList(id, user))
	default:
		return g, nil
	}
}

// eachAffiliated visits every device that is affiliated to a group.
func (s *Server) eachAffiliated(r store.Reader, svc service.ID, id ident.Group, visit func(ident.User, *device)) {
	for key, u := range s.users.in(r, svc, id) {
		_, user := key.split()
		for i := range u.Devices {
			if u.Devices[i].affiliation(id) != nil {
				visit(user, &u.Devices[i])
			}
		}
	}
}
