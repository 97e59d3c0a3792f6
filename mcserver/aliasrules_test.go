package mcserver

import (
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

func TestClaimAlias(t *testing.T) {
	const chief = "sip:chief@x"
	defined := func(limit int, takeOver bool) *policy.Alias {
		return &policy.Alias{Users: map[ident.User]bool{"bob": true}, MaxActivations: limit, AllowTakeover: takeOver}
	}
	listed := &policy.Profile{Aliases: []ident.URI{chief}}
	entitled := &policy.Profile{Aliases: listed.Aliases, Rights: policy.TakeOverAlias}
	others := []holder{{"carol", 1}, {"dave", 2}}
	for name, c := range map[string]struct {
		profile    *policy.Profile
		definition *policy.Alias
		holders    []holder
		takeOver   bool

		rule      rule
		displaced ident.User
		offered   bool
	}{
		"no profile":                 {definition: defined(1, false), rule: ruleNoProfile},
		"not in the profile":         {profile: &policy.Profile{}, definition: defined(1, false), rule: ruleAliasNotListed},
		"not defined":                {profile: listed, rule: ruleNoAlias},
		"not for this user":          {profile: entitled, definition: &policy.Alias{AllowTakeover: true}, takeOver: true, rule: ruleAliasNotListed},
		"no limit":                   {profile: listed, definition: defined(0, false), holders: others},
		"the last place":             {profile: listed, definition: defined(3, false), holders: others},
		"full":                       {profile: listed, definition: defined(2, false), holders: others, rule: ruleAliasLimit},
		"full, with another client":  {profile: listed, definition: defined(1, false), holders: []holder{{"bob", 1}}},
		"room needs no take-over":    {profile: entitled, definition: defined(3, true), holders: others, takeOver: true},
		"take-over is offered":       {profile: entitled, definition: defined(2, true), holders: others, rule: ruleAliasLimit, offered: true},
		"take-over of the earliest":  {profile: entitled, definition: defined(2, true), holders: others, takeOver: true, displaced: "carol"},
		"the user may not take over": {profile: listed, definition: defined(2, true), holders: others, takeOver: true, rule: ruleAliasLimit},
		"the alias forbids it":       {profile: entitled, definition: defined(2, false), holders: others, takeOver: true, rule: ruleAliasLimit},
	} {
		bob := standing{user: "bob", profile: c.profile}
		if got := bob.claimAlias(chief, c.definition, c.holders, c.takeOver); got.rule != c.rule || got.displaced != c.displaced || got.offered != c.offered {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
