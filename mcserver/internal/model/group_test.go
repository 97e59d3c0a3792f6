package model

import (
	"reflect"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// granting returns an MCPTT group whose rules allow its members those actions.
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
	temporary := &Group{Group: granting(policy.JoinCall), LocalConstituents: constituents}
	atServer := &Group{Group: granting(policy.JoinCall), LocalConstituents: constituents, Regroup: &Regroup{}}
	ownRule := &Group{Group: granting(watch), LocalConstituents: constituents}
	for name, c := range map[string]struct {
		group  *Group
		action policy.Action
		user   ident.User
		want   bool
	}{
		"its own, for a constituent's member":       {temporary, policy.JoinCall, "carol", true},
		"not for a non-member":                      {temporary, policy.JoinCall, "erin", false},
		"the user's own constituent's":              {temporary, alert, "bob", true},
		"not another constituent's":                 {temporary, alert, "carol", false},
		"watching needs every constituent":          {temporary, watch, "dave", true},
		"and not just one":                          {temporary, watch, "bob", false},
		"the preconfigured group's":                 {atServer, policy.JoinCall, "carol", true},
		"at the server, no constituent's":           {atServer, alert, "bob", false},
		"watching needs the constituents there too": {atServer, watch, "dave", true},
		"and the regroup's own rule is not enough":  {ownRule, watch, "bob", false},
	} {
		if got := c.group.Permits(c.action, c.user, time.Now()); got != c.want {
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
	}{
		{none, none, false}, {both, both, false}, {media, both, false},
		{both, media, true}, {both, control, true}, {media, control, true},
	} {
		if got := (&Group{Group: with(c.regroup)}).LowersSecurityOf(with(c.constituent)); got != c.want {
			t.Errorf("from %+v to %+v: got %t", c.constituent, c.regroup, got)
		}
	}
}

func TestATemporaryGroupInheritsTheLimitsThatItDoesNotSet(t *testing.T) {
	with := func(s policy.CallSettings) *policy.Group {
		return &policy.Group{Calls: [service.Count]policy.CallSettings{s}}
	}
	constituents := []*policy.Group{
		with(policy.CallSettings{MaxParticipants: 4, MaxDuration: time.Hour}),
		with(policy.CallSettings{MaxParticipants: 9, MaxDuration: time.Minute, HangTimer: time.Second}),
		with(policy.CallSettings{}),
	}
	lax := policy.CallSettings{MaxParticipants: 20, MaxDuration: 2 * time.Hour, HangTimer: time.Minute}
	for _, c := range []struct{ own, want policy.CallSettings }{
		{policy.CallSettings{}, policy.CallSettings{MaxParticipants: 4, MaxDuration: time.Minute, HangTimer: time.Second}},
		{lax, lax},
	} {
		g := &Group{Group: with(c.own), LocalConstituents: constituents}
		if got := g.CallSettings(); !reflect.DeepEqual(got, c.want) {
			t.Errorf("with its own %+v: got %+v", c.own, got)
		}
	}
}
