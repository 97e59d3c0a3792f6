// Package rules decides what users may do.
//
// Each rule is a pure function of policy, records and the request. It returns a
// refuse.Reason, which is zero if the request is allowed. A rule reads no store and no
// clock: the caller passes the time, and a Lookup answers questions about groups.
// The procedures apply the rules to requests, and again when policy changes.
package rules

import (
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// Lookup answers the rules' questions from one consistent state, for one user in one service.
type Lookup interface {
	// Group returns the policy of a local group, or nil.
	Group(ident.Group) *policy.Group
	// Position returns a client's last reported position, or nil.
	Position(*model.User, *model.Client) *geo.Point
	// IsPartnerGroup reports whether a partner system owns the group.
	IsPartnerGroup(ident.Group) bool
	// PartnerAreas returns the areas of a partner's group, or nil if they are unknown.
	PartnerAreas(ident.Group) *policy.Group
	// CheckDomain refuses an ID whose domain belongs to no known system.
	CheckDomain(ident.URI) refuse.Reason
}

// UserPolicy is all that the rules know about one user in one service, besides its record.
type UserPolicy struct {
	Lookup
	Service service.ID
	User    ident.User
	Profile *policy.Profile // nil if there is none
	// Partner is the domain of the serving system of a partner's user, which has no profile here.
	Partner string
	// AllowUnknownPosition lets a client that has reported no position affiliate to a group with an area.
	AllowUnknownPosition bool
}

// CheckProfile refuses a user that has no enabled profile.
func (p *UserPolicy) CheckProfile() refuse.Reason {
	switch title := p.Service.Names().Title; {
	case p.Profile == nil:
		return refuse.New("", refuse.RuleNoProfile, "%s has no %s user profile", p.User, title)
	case p.Profile.Disabled:
		return refuse.New("", refuse.RuleProfileDisabled, "the %s user profile of %s is disabled", title, p.User)
	}
	return refuse.Reason{}
}

// CheckRight refuses a user whose profile lacks a right. element is the right's name in the profile.
func (p *UserPolicy) CheckRight(right policy.Right, element string) refuse.Reason {
	if !p.Profile.Has(right) {
		return refuse.LacksRight(p.User, element)
	}
	return refuse.Reason{}
}

// Requester is the client that asks for something in a group.
type Requester struct {
	*UserPolicy
	Client ident.Client
	Group  *model.Group
}

// Is reports whether a user's client is the requester.
func (r Requester) Is(user ident.User, c *model.Client) bool {
	return user == r.User && c.ID == r.Client
}

// CheckUsable refuses a group that does not exist, lacks the service or is disabled.
func CheckUsable(g *policy.Group, id ident.Group, svc service.ID) refuse.Reason {
	switch {
	case g == nil:
		return refuse.NoSuchGroup(id)
	case !g.Services[svc]:
		return refuse.LacksService(id, svc)
	case g.Disabled:
		return refuse.IsDisabled(id)
	}
	return refuse.Reason{}
}
