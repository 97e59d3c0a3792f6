package rules

import (
	"slices"
	"testing"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/mcserver/internal/model"
)

// TS 24.379 6.3.2.4.2.
func TestLocate(t *testing.T) {
	for name, c := range map[string]struct {
		group                           ident.Group
		at                              *geo.Point
		disabled, wasInside, affiliated bool
		inside, enters, exits           bool
	}{
		"no area":                        {group: "a", at: inner},
		"a disabled group":               {group: "fenced", at: inner, disabled: true},
		"entry":                          {group: "fenced", at: inner, inside: true, enters: true},
		"no second entry":                {group: "fenced", at: inner, wasInside: true, inside: true},
		"no entry when affiliated":       {group: "fenced", at: inner, affiliated: true, inside: true},
		"between the borders, inwards":   {group: "fenced", at: between},
		"between the borders, outwards":  {group: "fenced", at: between, wasInside: true, inside: true},
		"exit":                           {group: "fenced", at: farNorth, wasInside: true, exits: true},
		"exit when affiliated":           {group: "fenced", at: farNorth, affiliated: true, exits: true},
		"no second exit":                 {group: "fenced", at: farNorth},
		"no exit from a permitted area":  {group: "permitted", at: farNorth, wasInside: true},
		"entry with only mandatory area": {group: "mandatory", at: between, inside: true, enters: true},
	} {
		g := fakeLookup{}.Group(c.group)
		g.Disabled = c.disabled
		var client model.Client
		if c.wasInside {
			client.Inside = []ident.Group{c.group}
		}
		if c.affiliated {
			client.Affiliations = affiliations{since(c.group, 1)}
		}
		var want []Crossing
		if c.enters || c.exits {
			want = []Crossing{{c.group, c.enters}}
		}
		inside, crossings := Locate(&client, *c.at, []*policy.Group{nil, g})
		if slices.Contains(inside, c.group) != c.inside || !slices.Equal(crossings, want) {
			t.Errorf("%s: inside %v, crossings %v", name, inside, crossings)
		}
	}
}
