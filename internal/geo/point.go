// Package geo decides whether a position is inside a geographic area.
package geo

// Point is a position in degrees: north and east are positive.
type Point struct {
	Lat float64 `cbor:"1,keyasint"`
	Lon float64 `cbor:"2,keyasint"`
}

// Area is a part of the Earth's surface.
type Area interface{ Contains(Point) bool }
