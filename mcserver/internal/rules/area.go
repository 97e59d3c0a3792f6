package rules

import (
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/mcserver/internal/model"
)

// HasArea reports whether a group has a permitted or a mandatory area. g may be nil.
func HasArea(g *policy.Group) bool { return g != nil && (g.Permitted != nil || g.Mandatory != nil) }

// outside is false if there is no area.
func outside(area geo.Area, at geo.Point) bool { return area != nil && !area.Contains(at) }

// Crossing is a client's entry into a group's area, or its exit.
type Crossing struct {
	Group   ident.Group
	Entered bool
}

// Locate returns the groups whose area a client is in, and the crossings of which
// it must be notified (TS 24.379 6.3.2.4.2).
//
// A client enters where it may affiliate, and exits where it must de-affiliate. Between
// the two borders it keeps its state, so that a client near one border does not
// alternate. A group without a mandatory area reports no exit.
func Locate(c *model.Client, at geo.Point, groups []*policy.Group) (inside []ident.Group, crossings []Crossing) {
	for _, g := range groups {
		if !HasArea(g) || g.Disabled {
			continue
		}
		was := slices.Contains(c.Inside, g.ID) || c.Affiliation(g.ID) != nil
		switch {
		case outside(g.Mandatory, at):
			if was {
				crossings = append(crossings, Crossing{g.ID, false})
			}
		case !outside(g.Permitted, at):
			if inside = append(inside, g.ID); !was {
				crossings = append(crossings, Crossing{g.ID, true})
			}
		case was && g.Mandatory != nil:
			inside = append(inside, g.ID)
		}
	}
	return inside, crossings
}
