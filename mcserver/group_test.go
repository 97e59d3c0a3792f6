package mcserver

import (
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// granting gives an MCPTT group whose rules allow its members those actions.
func granting(actions policy.Action, users ...ident.User) *policy.Group {
	g := &policy.Group{Rules: []policy.Rule{{ListMember: true, Grants: [service.Count]policy.Action{actions}}}}
	var members []policy.Member
	for _, user := range users {
		members = append(members, policy.Member{ID: user})
	}
	g.Services[service.MCPTT], g.Rosters[service.MCPTT] = true, policy.NewRoster(members...)
	return g
}

func TestWhoseRulesHoldInARegroup(t *testing.T) {
	const alert, watch = policy.EmergencyAlert, policy.GetAffiliationList
	constituents := []*policy.Group{granting(alert|watch, "bob", "dave"), granting(watch, "carol", "dave")}
	temporary := &group{Group: granting(policy.JoinCall), constituents: constituents}
	atServer := &group{Group: granting(policy.JoinCall), constituents: constituents, regroup: &regroup{}}
	for name, c := range map[string]struct {
		group  *group
		action policy.Action
		user   ident.User
		want   bool
	}{
		"its own, for a constituent's member":       {temporary, policy.JoinCall, "carol", true},
		"not for a stranger":                        {temporary, policy.JoinCall, "erin", false},
		"the user's own constituent's":              {temporary, alert, "bob", true},
		"not another constituent's":                 {temporary, alert, "carol", false},
		"to watch takes every constituent":          {temporary, watch, "dave", true},
		"and not just one":                          {temporary, watch, "bob", false},
		"the template's":                            {atServer, policy.JoinCall, "carol", true},
		"beside a template, no constituent's":       {atServer, alert, "bob", false},
		"to watch takes the constituents there too": {atServer, watch, "dave", true},
		"and the regroup's own rule is not enough":  {&group{Group: granting(watch), constituents: constituents}, watch, "bob", false},
	} {
		if got := c.group.allows(c.action, c.user, time.Now()); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestARegroupLowersSecurityByEitherProtection(t *testing.T) {
	none, media, control := policy.Settings{}, policy.Settings{ProtectMedia: true}, policy.Settings{ProtectControl: true}
	both := policy.Settings{ProtectMedia: true, ProtectControl: true}
	with := func(s policy.Settings) *policy.Group {
		return &policy.Group{Settings: [service.Count]policy.Settings{s}}
	}
	for _, c := range []struct {
		constituent, regroup policy.Settings
		want                 bool
	}{{none, none, false}, {both, both, false}, {media, both, false}, {both, media, true}, {both, control, true}, {media, control, true}} {
		if got := (&group{Group: with(c.regroup)}).lowers(with(c.constituent)); got != c.want {
			t.Errorf("from %+v to %+v: got %t", c.constituent, c.regroup, got)
		}
	}
}

func TestOnlyAnEmergencyInAnyServiceKeepsAGroupFromARegroup(t *testing.T) {
	for _, svc := range service.All {
		for _, c := range []struct {
			state   policy.EmergencyState
			allowed bool
			want    warning
		}{{policy.Normal, false, warning{}}, {policy.InPeril, false, warning{}}, {policy.InEmergency, false, constituentInEmergency}, {policy.InEmergency, true, warning{}}} {
			var status policy.Status
			status.Emergency[svc].State = c.state
			if got, _ := mayBeConstituent(&group{Group: granting(0)}, "north", status, c.allowed); got != c.want {
				t.Errorf("%+v in %s: got %v", c, svc, got)
			}
		}
	}
}
