package geo

import (
	"errors"
	"fmt"
	"math"
)

// RadiusUnit is what the Radius of an ellipsoid arc counts. Implementations
// disagree, so it is a setting.
type RadiusUnit uint8

// The units.
const (
	FiveMetres RadiusUnit = iota // as TS 23.032 codes an arc's inner radius
	Metres
)

// String returns the length of a step, such as 5m.
func (u RadiusUnit) String() string { return fmt.Sprintf("%gm", u.metres()) }

func (u RadiusUnit) metres() float64 {
	if u == Metres {
		return 1
	}
	return 5
}

const maxAngleCode = 179

// Arc is a sector of a circle.
type Arc struct {
	Center Point
	Radius float64 // in metres
	// The sector starts Offset degrees clockwise from north and spans Included degrees.
	Offset, Included float64
}

// NewArc decodes an ellipsoid arc. The sector starts at 2*offset degrees and
// spans 2*(included+1), so an included code of 179 means a circle.
func NewArc(center Point, radius int, unit RadiusUnit, offset, included int) (Arc, error) {
	switch {
	case radius <= 0:
		return Arc{}, errors.New("the arc has no area; give it a radius of 1 or more")
	case offset < 0 || offset > maxAngleCode:
		return Arc{}, fmt.Errorf("the arc's offset angle %d is not in 0..%d; it counts steps of 2 degrees",
			offset, maxAngleCode)
	case included < 0 || included > maxAngleCode:
		return Arc{}, fmt.Errorf("the arc's included angle %d is not in 0..%d; "+
			"it counts steps of 2 degrees, and %[2]d is a circle", included, maxAngleCode)
	}
	return Arc{center, float64(radius) * unit.metres(), float64(2 * offset), float64(2 * (included + 1))}, nil
}

// Contains reports whether p is inside the sector or on its boundary.
func (a Arc) Contains(p Point) bool {
	from, to := a.Center.latLng(), p.latLng()
	distance := from.Distance(to)
	if (distance-tolerance).Radians()*earthRadius > a.Radius {
		return false
	}
	sinFrom, cosFrom := math.Sincos(from.Lat.Radians())
	sinTo, cosTo := math.Sincos(to.Lat.Radians())
	sinLon, cosLon := math.Sincos((to.Lng - from.Lng).Radians())
	bearing := math.Atan2(sinLon*cosTo, cosFrom*sinTo-sinFrom*cosTo*cosLon)

	const degree = math.Pi / 180
	offMiddle := math.Abs(math.Remainder(bearing-(a.Offset+a.Included/2)*degree, 2*math.Pi))
	return (offMiddle-a.Included/2*degree)*math.Sin(distance.Radians()) <= tolerance.Radians()
}
