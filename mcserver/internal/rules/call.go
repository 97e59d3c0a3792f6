package rules

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// MayCall checks the group's rules, and returns the action that admits the caller.
// Entering a chat call counts as joining it, also for the first participant.
func (r Requester) MayCall(joins bool, now time.Time) (policy.Action, error) {
	action, element, warning := policy.JoinCall, "join-handling", refuse.MayNotJoin
	if !joins && r.Group.Settings[r.Service].Prearranged {
		action, element, warning = policy.InitiateCall, "allow-initiate-conference", refuse.MayNotInitiate
	}
	if r.Group.Permits(action, r.User, now) {
		return action, nil
	}
	return 0, warning.Because(r.User, refuse.LacksAction(r.Group.ID, r.User, element))
}

// RequiredMembers returns the members who must answer before the originator is answered,
// or refuses a call for which too few are affiliated (TS 24.379 6.3.5.5, 6.3.3.3). A
// regroup requires the members that its constituents require.
func RequiredMembers(g *model.Group, caller ident.User, affiliated map[ident.User]bool) ([]ident.User, refuse.Reason) {
	if least := g.Calls[g.Service].MinAffiliated; len(affiliated) < least {
		return nil, refuse.New(g.ID, refuse.RuleRequired,
			"a call on group %s needs %d affiliated members, and it has %d", g.ID, least, len(affiliated))
	}
	var required []ident.User
	for _, list := range g.WithConstituents() {
		for user := range list.Members(g.Service) {
			switch member, _ := list.Member(g.Service, user); {
			case member.AffiliationRequired && !affiliated[user]:
				return nil, refuse.New(g.ID, refuse.RuleRequired, "a call on group %s needs %s to be affiliated", g.ID, user)
			case member.Required && affiliated[user] && user != caller:
				required = append(required, user)
			}
		}
	}
	slices.Sort(required)
	return slices.Compact(required), refuse.Reason{}
}
