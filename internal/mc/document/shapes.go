package document

import (
	"cmp"
	"math"
	"slices"

	"mcxd/internal/mc/geo"
)

// Point is a place in degrees: north and east are positive.
type Point struct {
	Lat float64 `json:"lat" minimum:"-90" maximum:"90"`
	Lon float64 `json:"lon" minimum:"-180" maximum:"180"`
}

// Shape is a polygon or an arc. An area is the union of its shapes.
type Shape struct {
	Polygon []Point `json:"polygon,omitempty" maxItems:"15"`
	Arc     *Arc    `json:"arc,omitempty"`
	Holes   []Shape `json:"holes,omitempty"`
}

// Arc is a circle or a sector of one.
type Arc struct {
	Center   Point   `json:"center"`
	Radius   float64 `json:"radius_m" exclusiveMinimum:"0" maximum:"20000000"`
	Offset   float64 `json:"offset_deg" required:"false" minimum:"0" exclusiveMaximum:"360" doc:"Where the sector starts, clockwise from north"`
	Included float64 `json:"included_deg" required:"false" minimum:"0" maximum:"360" doc:"What it spans. 360 or absent is a circle"`
}

// ShapesOf describes an area that ReadGroup has read. It is never nil.
func ShapesOf(area geo.Area) []Shape {
	shapes := []Shape{}
	switch a := area.(type) {
	case geo.Union:
		for _, part := range a {
			shapes = append(shapes, ShapesOf(part)...)
		}
	case geo.Holed:
		holes := ShapesOf(a.Holes)
		for _, shape := range ShapesOf(a.Outer) {
			shape.Holes = slices.Concat(shape.Holes, holes)
			shapes = append(shapes, shape)
		}
	case geo.Arc:
		shapes = append(shapes, Shape{
			Arc: &Arc{Center: degrees(a.Center), Radius: a.Radius, Offset: a.Offset, Included: a.Included},
		})
	case *geo.Polygon:
		var shape Shape
		for _, corner := range a.Corners() {
			shape.Polygon = append(shape.Polygon, degrees(corner))
		}
		shapes = append(shapes, shape)
	}
	return shapes
}

// degrees keeps six decimals, which are enough to distinguish any two codes.
func degrees(p geo.Point) Point {
	return Point{Lat: math.Round(p.Lat*1e6) / 1e6, Lon: math.Round(p.Lon*1e6) / 1e6}
}

// addShapes fills an area or a hole, whose shapes are in its own namespace.
func addShapes(area node, space string, shapes []Shape, unit geo.RadiusUnit) {
	for _, shape := range shapes {
		var e node
		if a := shape.Arc; a != nil {
			e = area.childIn(space, "EllipsoidArcArea")
			lat, lon := geo.Point(a.Center).NearestCodes()
			addPoint(e, space, "Center", lat, lon)
			radius, offset, included := geo.Arc{
				Radius: a.Radius, Offset: a.Offset, Included: cmp.Or(a.Included, 360),
			}.Codes(unit)
			e.childIn(space, "Radius").number(radius)
			e.childIn(space, "OffsetAngle").number(offset)
			e.childIn(space, "IncludedAngle").number(included)
		} else {
			e = area.childIn(space, "PolygonArea")
			for _, corner := range shape.Polygon {
				lat, lon := geo.Point(corner).NearestCodes()
				addPoint(e, space, "Corner", lat, lon)
			}
		}
		if len(shape.Holes) > 0 {
			addShapes(e.childIn(ExtensionNS, "hole"), ExtensionNS, shape.Holes, unit)
		}
	}
}

func addPoint(shape node, space, local string, lat, lon uint32) {
	e := shape.childIn(space, local)
	e.childIn(space, "Longitude").number(int(lon))
	e.childIn(space, "Latitude").number(int(lat))
}
