package policy

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Action is something that a group's rules can allow. Actions are bits, so |
// makes a set of them.
type Action uint16

// The actions. Not every service has each of them.
const (
	InitiateCall Action = 1 << iota
	JoinCall
	GetMemberList
	GetAffiliationList
	GetConferenceState
	EmergencyCall
	ImminentPerilCall
	EmergencyAlert
	TransmitData
)

// Rule grants actions to a request that meets all its conditions (RFC 4745).
// The zero value of each condition holds for every request.
type Rule struct {
	// Grants holds the actions for each service. Conditions on the service or
	// the media, and those that never hold, have already been applied to it.
	Grants [service.Count]Action

	Identities []Identity // the user is in each
	ListMember bool       // the user is a member
	// OtherIdentity holds for a user to whom no rule of the group refers.
	OtherIdentity bool
	// ExternalList never holds, because such lists are not resolved. Since the list might contain
	// any user, OtherIdentity then holds for nobody.
	ExternalList bool
	Validities   []Validity // the time is in each
}

// Identity is a set of users (RFC 4745 7.1).
type Identity struct {
	One  map[ident.User]bool
	Many []Many
}

// Many is all users of a domain, or of every domain if it is empty, but for
// the exceptions. Domains are in lower case.
type Many struct {
	Domain        string
	ExceptUsers   map[ident.User]bool
	ExceptDomains map[string]bool
}

// Validity is a set of times (RFC 4745 7.3).
type Validity []Period

// Period includes From and excludes Until.
type Period struct{ From, Until time.Time }

// Has reports whether the user is in the set.
func (id Identity) Has(user ident.User) bool {
	return id.One[user] || slices.ContainsFunc(id.Many, func(m Many) bool {
		return m.covers(user) && !m.ExceptUsers[user] && !m.ExceptDomains[user.Domain()]
	})
}

// refersTo is Has that also counts the exceptions, so that a user who was excluded on purpose does
// not get the rights of <other-identity>.
func (id Identity) refersTo(user ident.User) bool {
	return id.One[user] || slices.ContainsFunc(id.Many, func(m Many) bool { return m.covers(user) })
}

func (m Many) covers(user ident.User) bool { return m.Domain == "" || m.Domain == user.Domain() }

func (v Validity) has(now time.Time) bool {
	return slices.ContainsFunc(v, func(p Period) bool { return !now.Before(p.From) && now.Before(p.Until) })
}

// Allows reports whether a rule grants the action to the user, who is named by
// its ID in that service. No rule takes away what another grants.
func (g *Group) Allows(action Action, svc service.ID, user ident.User, now time.Time) bool {
	return g.allows(action, svc, user, g.HasMember(svc, user), now)
}

// AllowsMember is Allows for a user who counts as a member whether it is listed or not, as in a
// regroup that uses this group's rules.
func (g *Group) AllowsMember(action Action, svc service.ID, user ident.User, now time.Time) bool {
	return g.allows(action, svc, user, true, now)
}

func (g *Group) allows(action Action, svc service.ID, user ident.User, member bool, now time.Time) bool {
	var granted, grantedToOthers Action
	for i := range g.Rules {
		switch rule := &g.Rules[i]; {
		case rule.Grants[svc]&action == 0 || !rule.matches(user, member, now):
		case rule.OtherIdentity:
			grantedToOthers |= rule.Grants[svc]
		default:
			granted |= rule.Grants[svc]
		}
	}
	if grantedToOthers != 0 && !g.rulesReferTo(user, member) {
		granted |= grantedToOthers
	}
	return action != 0 && granted&action == action
}

// matches evaluates every condition but OtherIdentity.
func (rule *Rule) matches(user ident.User, member bool, now time.Time) bool {
	return !rule.ExternalList && (!rule.ListMember || member) &&
		!slices.ContainsFunc(rule.Identities, func(id Identity) bool { return !id.Has(user) }) &&
		!slices.ContainsFunc(rule.Validities, func(v Validity) bool { return !v.has(now) })
}

func (g *Group) rulesReferTo(user ident.User, member bool) bool {
	return slices.ContainsFunc(g.Rules, func(rule Rule) bool {
		return rule.ExternalList || rule.ListMember && member ||
			slices.ContainsFunc(rule.Identities, func(id Identity) bool { return id.refersTo(user) })
	})
}

// NextValidityChange returns the first time after now at which a rule's period
// starts or ends, or the zero time if there is none.
func (g *Group) NextValidityChange(now time.Time) time.Time {
	var next time.Time
	for i := range g.Rules {
		for _, period := range slices.Concat(g.Rules[i].Validities...) {
			for _, t := range [...]time.Time{period.From, period.Until} {
				if t.After(now) && (next.IsZero() || t.Before(next)) {
					next = t
				}
			}
		}
	}
	return next
}
