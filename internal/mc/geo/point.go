// Package geo decides whether a position is inside a geographic area.
//
// The Earth is a sphere here, and a polygon's edges are great circles, so the
// date line and the poles need no special care. An area is a Polygon or an Arc,
// a Union of areas, or an area with holes (Holed). Areas are immutable, and a
// shape includes its boundary.
package geo

import (
	"fmt"
	"math"

	"github.com/golang/geo/s1"
	"github.com/golang/geo/s2"
)

const (
	earthRadius = 6371008.8 // the mean radius of WGS 84, in metres
	// touching is one millimetre, which is far above rounding errors and far below one coordinate step.
	tolerance s1.Angle = 0.001 / earthRadius

	// MaxCode is the largest latitude or longitude code.
	MaxCode = 1<<24 - 1
	signBit = 1 << 23
)

// Point is a position in degrees: north and east are positive.
type Point struct {
	Lat float64 `cbor:"1,keyasint"`
	Lon float64 `cbor:"2,keyasint"`
}

// FromCodes decodes a position (TS 23.032 6.1). The latitude is a sign and a
// magnitude, and the longitude is in two's complement.
func FromCodes(lat, lon uint32) (Point, error) {
	if lat > MaxCode {
		return Point{}, fmt.Errorf("the latitude code %d is not in 0..%d", lat, MaxCode)
	}
	if lon > MaxCode {
		return Point{}, fmt.Errorf("the longitude code %d is not in 0..%d", lon, MaxCode)
	}
	p := Point{Lat: float64(lat&^signBit) * 90 / signBit, Lon: float64(lon) * 180 / signBit}
	if lat >= signBit {
		p.Lat = -p.Lat
	}
	if lon >= signBit {
		p.Lon -= 360
	}
	return p, nil
}

// Codes encodes the position (TS 23.032 6.1).
func (p Point) Codes() (lat, lon uint32) {
	lat = uint32(min(math.Abs(p.Lat)*signBit/90, signBit-1))
	if p.Lat < 0 {
		lat |= signBit
	}
	return lat, uint32(int64(math.Floor(p.Lon*signBit/180)) & MaxCode)
}

func (p Point) latLng() s2.LatLng { return s2.LatLngFromDegrees(p.Lat, p.Lon) }

func (p Point) vector() s2.Point { return s2.PointFromLatLng(p.latLng()) }
