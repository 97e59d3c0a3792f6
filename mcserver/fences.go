package mcserver

import (
	"slices"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
)

func fenced(g *policy.Group) bool { return g != nil && (g.Permitted != nil || g.Mandatory != nil) }

// outside is false where there is no such fence.
func outside(fence geo.Area, at geo.Point) bool { return fence != nil && !fence.Contains(at) }

// crossing is a client's entry into a group's area, or its exit.
type crossing struct {
	group   ident.Group
	entered bool
}

// locate gives the fenced groups whose area a client is in, and the crossings
// that it must be told of (TS 24.379 6.3.2.4.2).
//
// A client enters where it may join, and exits where it must leave. Between
// the two fences it stays as it was, so that one on the edge does not flap. A
// group without a mandatory area has no exit to tell of.
func locate(d *device, at geo.Point, groups []*policy.Group) (inside []ident.Group, crossings []crossing) {
	for _, g := range groups {
		if !fenced(g) || g.Disabled {
			continue
		}
		was := slices.Contains(d.Inside, g.ID) || d.affiliation(g.ID) != nil
		switch {
		case outside(g.Mandatory, at):
			if was {
				crossings = append(crossings, crossing{g.ID, false})
			}
		case !outside(g.Permitted, at):
			if inside = append(inside, g.ID); !was {
				crossings = append(crossings, crossing{g.ID, true})
			}
		case was && g.Mandatory != nil:
			inside = append(inside, g.ID)
		}
	}
	return inside, crossings
}
