package rules

import (
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

const chief = "sip:chief@x"

// TS 24.379 9A.2.2.3.3.
func TestDecideActivation(t *testing.T) {
	defined := func(limit int, takeOver bool) *policy.Alias {
		return &policy.Alias{Users: map[ident.User]bool{"bob": true}, MaxActivations: limit, AllowTakeover: takeOver}
	}
	listed := &policy.Profile{Aliases: []ident.URI{chief}}
	entitled := &policy.Profile{Aliases: listed.Aliases, Rights: policy.TakeOverAlias}
	others := []model.AliasUser{{User: "carol", Since: 1}, {User: "dave", Since: 2}}
	himself := []model.AliasUser{{User: "bob", Since: 1}}
	const notListed, full = refuse.RuleAliasNotListed, refuse.RuleAliasLimit
	for name, c := range map[string]struct {
		profile    *policy.Profile
		definition *policy.Alias
		users      []model.AliasUser
		takeOver   bool

		rule      refuse.Rule
		displaced ident.User
		possible  bool
	}{
		"no profile":                 {nil, defined(1, false), nil, false, refuse.RuleNoProfile, "", false},
		"not in the profile":         {&policy.Profile{}, defined(1, false), nil, false, notListed, "", false},
		"not defined":                {listed, nil, nil, false, refuse.RuleNoAlias, "", false},
		"not for this user":          {entitled, &policy.Alias{AllowTakeover: true}, nil, true, notListed, "", false},
		"no limit":                   {listed, defined(0, false), others, false, allowed, "", false},
		"the last place":             {listed, defined(3, false), others, false, allowed, "", false},
		"full":                       {listed, defined(2, false), others, false, full, "", false},
		"full, with another client":  {listed, defined(1, false), himself, false, allowed, "", false},
		"room needs no take-over":    {entitled, defined(3, true), others, true, allowed, "", false},
		"take-over is possible":      {entitled, defined(2, true), others, false, full, "", true},
		"take-over of the earliest":  {entitled, defined(2, true), others, true, allowed, "carol", false},
		"the user may not take over": {listed, defined(2, true), others, true, full, "", false},
		"the alias forbids it":       {entitled, defined(2, false), others, true, full, "", false},
	} {
		got := bob(c.profile).DecideActivation(chief, c.definition, c.users, c.takeOver)
		if got.Rule != c.rule || got.Displaced != c.displaced || got.TakeOverPossible != c.possible {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

// TS 24.379 9.2.2.3.3.
func TestMayDeaffiliate(t *testing.T) {
	aliases := []ident.URI{"sip:medic@x", chief}
	keeps, keepsLast := &policy.Group{KeepAffiliated: aliases}, &policy.Group{KeepLastAffiliated: aliases}
	for name, c := range map[string]struct {
		group  *policy.Group
		active ident.URI
		last   bool
		want   refuse.Rule
	}{
		"the group names no alias": {&policy.Group{}, chief, true, allowed},
		"a named alias is active":  {keeps, chief, false, refuse.RuleMustStay},
		"another alias is active":  {keeps, "sip:driver@x", false, allowed},
		"the last with the alias":  {keepsLast, chief, true, refuse.RuleMustStay},
		"one of several with it":   {keepsLast, chief, false, allowed},
	} {
		u := userWith(nil, nil)
		u.Clients[1].Aliases = []model.Activation{{Alias: c.active, Since: 1}}
		isLast := func(alias ident.URI) bool { return c.last && alias == c.active }
		if got := MayDeaffiliate(c.group, "bob", u, isLast); got.Rule != c.want {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
