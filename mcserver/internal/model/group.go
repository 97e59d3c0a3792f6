package model

import (
	"cmp"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// Group is the policy, in one service, of anything that has a group ID: a group, a
// temporary group of the GMS, or a regroup of this server. It is not stored.
type Group struct {
	*policy.Group
	Service service.ID
	// LocalConstituents holds the policy of those constituents that are this system's.
	LocalConstituents []*policy.Group
	// Regroup is set for a regroup of this server, whose policy is its preconfigured group's.
	Regroup *Regroup
}

// PartnerTemporaryGroup returns a partner's temporary group, as far as the
// <on-network-regrouped> element of a local constituent describes it.
func PartnerTemporaryGroup(constituent *policy.Group, svc service.ID) *Group {
	regrouped := constituent.Regrouped[0]
	g := &policy.Group{
		ID: regrouped.Into, Temporary: true, Constituents: regrouped.Constituents,
		Services: constituent.Services, Settings: constituent.Settings,
	}
	if regrouped.SecurityLowered {
		g.Settings[svc] = regrouped.Settings
	}
	return &Group{Group: g, Service: svc, LocalConstituents: []*policy.Group{constituent}}
}

// Includes reports whether the user is a member of the group, or of one of its constituents.
func (g *Group) Includes(user ident.User) bool {
	lists := func(c *policy.Group) bool { return c.HasMember(g.Service, user) }
	return lists(g.Group) || g.Services[g.Service] && slices.ContainsFunc(g.LocalConstituents, lists)
}

// WithConstituents lists the local constituents, and then the group itself.
func (g *Group) WithConstituents() []*policy.Group {
	return append(slices.Clip(g.LocalConstituents), g.Group)
}

// GroupsToAffiliateThrough lists the groups by which a user can become affiliated to
// this one: the group itself, and the constituents, where they list the user.
func (g *Group) GroupsToAffiliateThrough(user ident.User) (groups []ident.Group) {
	for _, c := range append([]*policy.Group{g.Group}, g.LocalConstituents...) {
		if c.HasMember(g.Service, user) {
			groups = append(groups, c.ID)
		}
	}
	return groups
}

// ReceivesOnly reports whether the group, or a constituent, marks the user as receive-only.
func (g *Group) ReceivesOnly(user ident.User) bool {
	return slices.ContainsFunc(g.WithConstituents(), func(c *policy.Group) bool {
		member, _ := c.Member(g.Service, user)
		return member.ReceiveOnly
	})
}

// Permits applies the group's own rules, under which a member of a constituent is a
// member. A temporary group of the GMS usually has no rules, so there the rules of any
// constituent count too. To see the members of a regroup, a user needs the right in
// every constituent, because the regroup's own rules may be the requester's work.
func (g *Group) Permits(action policy.Action, user ident.User, now time.Time) bool {
	grants := func(c *policy.Group) bool { return c.Allows(action, g.Service, user, now) }
	if len(g.LocalConstituents) > 0 && action&(policy.GetMemberList|policy.GetAffiliationList) != 0 {
		return !slices.ContainsFunc(g.LocalConstituents, func(c *policy.Group) bool { return !grants(c) })
	}
	return grants(g.Group) || g.Includes(user) && g.AllowsMember(action, g.Service, user, now) ||
		g.Regroup == nil && slices.ContainsFunc(g.LocalConstituents, grants)
}

// NextRuleChange returns when Permits may next answer differently, or the zero time.
func (g *Group) NextRuleChange(now time.Time) time.Time {
	next := g.NextValidityChange(now)
	for _, c := range g.LocalConstituents {
		if at := c.NextValidityChange(now); !at.IsZero() && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	return next
}

// LowersSecurityOf reports whether the regroup protects less than its constituent does.
func (g *Group) LowersSecurityOf(constituent *policy.Group) bool {
	return g.Settings[g.Service].ProtectsLessThan(constituent.Settings[g.Service])
}

// CallSettings returns the limits of the group's calls. A limit that a temporary group's
// document does not set is the strictest of its constituents' limits. A regroup of this
// server has those of its preconfigured group.
func (g *Group) CallSettings() policy.CallSettings {
	own := g.Calls[g.Service]
	if g.Regroup != nil {
		return own
	}
	var least policy.CallSettings
	for _, c := range g.LocalConstituents {
		its := c.Calls[g.Service]
		least.MaxParticipants = Stricter(least.MaxParticipants, its.MaxParticipants)
		least.MaxDuration = Stricter(least.MaxDuration, its.MaxDuration)
		least.HangTimer = Stricter(least.HangTimer, its.HangTimer)
	}
	own.MaxParticipants = cmp.Or(own.MaxParticipants, least.MaxParticipants)
	own.MaxDuration = cmp.Or(own.MaxDuration, least.MaxDuration)
	own.HangTimer = cmp.Or(own.HangTimer, least.HangTimer)
	return own
}

// Stricter returns the lower of two limits, where 0 means no limit.
func Stricter[T int | time.Duration](a, b T) T { return cmp.Or(min(a, b), a, b) }
