package geo

import "github.com/golang/geo/s2"

// Corners lists the polygon's corners, anticlockwise.
func (g *Polygon) Corners() []Point {
	corners := make([]Point, g.loop.NumVertices())
	for i, vertex := range g.loop.Vertices() {
		at := s2.LatLngFromPoint(vertex)
		corners[i] = Point{at.Lat.Degrees(), at.Lng.Degrees()}
	}
	return corners
}

// NearestCodes is Codes, but rounds to the nearest step, so that a decoded
// position that has lost some digits gets its own codes again.
func (p Point) NearestCodes() (lat, lon uint32) {
	const halfStep = 45.0 / signBit // of latitude; a step of longitude is twice as long
	if p.Lat < 0 {
		return Point{p.Lat - halfStep, p.Lon + 2*halfStep}.Codes()
	}
	return Point{p.Lat + halfStep, p.Lon + 2*halfStep}.Codes()
}

// Codes is the inverse of NewArc. It rounds to the nearest step, but never to an empty arc.
func (a Arc) Codes(unit RadiusUnit) (radius, offset, included int) {
	steps := func(value, step float64) int { return int(value/step + 0.5) }
	return max(1, steps(a.Radius, unit.metres())), steps(a.Offset, 2) % (maxAngleCode + 1),
		max(1, steps(a.Included, 2)) - 1
}
