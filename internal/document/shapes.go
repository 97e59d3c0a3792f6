package document

import (
	"cmp"
	"math"
	"slices"

	"mcxd/internal/admin"
	"mcxd/internal/geo"
)

// ShapesOf describes an area that ReadGroup has read. It is never nil.
func ShapesOf(area geo.Area) []admin.Shape {
	shapes := []admin.Shape{}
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
		shapes = append(shapes, admin.Shape{Arc: &admin.Arc{Center: degrees(a.Center), Radius: a.Radius, Offset: a.Offset, Included: a.Included}})
	case *geo.Polygon:
		var shape admin.Shape
		for _, corner := range a.Corners() {
			shape.Polygon = append(shape.Polygon, degrees(corner))
		}
		shapes = append(shapes, shape)
	}
	return shapes
}

// degrees keeps six decimals, which tell any two codes apart.
func degrees(p geo.Point) admin.Point {
	return admin.Point{Lat: math.Round(p.Lat*1e6) / 1e6, Lon: math.Round(p.Lon*1e6) / 1e6}
}

// addShapes fills an area or a hole, whose shapes are in its own namespace.
func addShapes(area node, space string, shapes []admin.Shape, unit geo.RadiusUnit) {
	for _, shape := range shapes {
		var e node
		if a := shape.Arc; a != nil {
			e = area.childIn(space, "EllipsoidArcArea")
			lat, lon := geo.Point(a.Center).NearestCodes()
			addPoint(e, space, "Center", lat, lon)
			radius, offset, included := geo.Arc{Radius: a.Radius, Offset: a.Offset, Included: cmp.Or(a.Included, 360)}.Codes(unit)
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
