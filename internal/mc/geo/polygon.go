package geo

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/golang/geo/s2"
)

// Polygon is the smaller of the two parts into which its edges cut the Earth.
type Polygon struct {
	loop  *s2.Loop
	bound s2.Cap // rejects most outside positions without testing each edge
}

// corner is a vertex with its place in the caller's list, counted from 1.
type corner struct {
	s2.Point
	number int
}

// NewPolygon joins the corners, in either direction, and closes the ring. A
// corner may repeat the one before it, and the last may repeat the first. The
// work is quadratic in the corners, of which TS 23.032 allows 15.
func NewPolygon(corners []Point) (*Polygon, error) {
	var (
		polygon  Polygon
		ring     []corner
		vertices []s2.Point
	)
	for i, p := range corners {
		if v := p.vector(); v.Distance(corners[(i+1)%len(corners)].vector()) > tolerance {
			ring, vertices = append(ring, corner{v, i + 1}), append(vertices, v)
		}
	}
	if len(ring) < 3 {
		return nil, errors.New("the polygon has fewer than 3 different corners")
	}
	if err := checkSimple(ring); err != nil {
		return nil, err
	}
	// By Gauss-Bonnet, the ring turns by 2π less the area on its left.
	turn := s2.LoopFromPoints(vertices).TurningAngle()
	if math.Abs(turn) < tolerance.Radians() {
		return nil, errors.New("the polygon cuts the Earth in half, so neither side is its inside; split it in two")
	}
	if turn < 0 {
		slices.Reverse(vertices)
	}
	polygon.loop = s2.LoopFromPoints(vertices)
	polygon.bound = polygon.loop.CapBound().Expanded(tolerance)
	return &polygon, nil
}

// checkSimple refuses a ring that touches or crosses itself.
func checkSimple(ring []corner) error {
	for i, a := range ring {
		b := ring[(i+1)%len(ring)]
		if a.Distance(b.Point) > math.Pi-tolerance {
			return fmt.Errorf("corners %d and %d of the polygon are opposite each other on the Earth; "+
				"add a corner between them", a.number, b.number)
		}
		for _, c := range ring {
			if c != a && c != b && onEdge(c.Point, a.Point, b.Point) {
				return fmt.Errorf("corner %d of the polygon lies on the edge from corner %d to %d; move or remove it",
					c.number, a.number, b.number)
			}
		}
	}
	for i, a := range ring {
		for j := i + 2; j < len(ring); j++ {
			b, c, d := ring[i+1], ring[j], ring[(j+1)%len(ring)]
			if s2.CrossingSign(a.Point, b.Point, c.Point, d.Point) == s2.Cross {
				return fmt.Errorf("the polygon's edge from corner %d to %d crosses the one from corner %d to %d; "+
					"list the corners in order round the area",
					a.number, b.number, c.number, d.number)
			}
		}
	}
	return nil
}

func onEdge(p, from, to s2.Point) bool { return s2.DistanceFromSegment(p, from, to) <= tolerance }

// Contains reports whether p is inside the polygon or on an edge.
func (g *Polygon) Contains(p Point) bool {
	v := p.vector()
	if !g.bound.ContainsPoint(v) {
		return false
	}
	if g.loop.ContainsPoint(v) {
		return true
	}
	for i := range g.loop.NumEdges() {
		if edge := g.loop.Edge(i); onEdge(v, edge.V0, edge.V1) {
			return true
		}
	}
	return false
}
