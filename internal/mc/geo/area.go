package geo

import "slices"

// Area is a part of the Earth's surface.
type Area interface{ Contains(Point) bool }

// Union is everything that is in one of its areas.
type Union []Area

// Contains reports whether one of the areas contains p.
func (u Union) Contains(p Point) bool {
	return slices.ContainsFunc(u, func(a Area) bool { return a.Contains(p) })
}

// Holed is an area with parts cut out (TS 23.280 table A.4-2, note 4).
type Holed struct {
	Outer Area
	Holes Union
}

// Contains reports whether p is in the outer area and in none of the holes.
func (h Holed) Contains(p Point) bool { return h.Outer.Contains(p) && !h.Holes.Contains(p) }
