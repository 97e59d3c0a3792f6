package document

import (
	"math"

	"mcxd/internal/mc/geo"
	"mcxd/internal/xml/xmltree"
)

// maxShapes bounds the work that each location report causes for one group.
const maxShapes = 1000

// area returns the union of the area elements, or nil if there are none.
func (r *groupReader) area(elements []*xmltree.Element) geo.Area {
	if len(elements) == 0 {
		return nil
	}
	var parts geo.Union
	for _, e := range elements {
		parts = append(parts, r.cutHoles(union(r.shapes(e)), e))
	}
	return union(parts)
}

func union(parts geo.Union) geo.Area {
	if len(parts) == 1 {
		return parts[0]
	}
	return parts
}

// shapes reads the shapes of an area or a hole, which are in its namespace.
func (r *groupReader) shapes(e *xmltree.Element) geo.Union {
	var shapes geo.Union
	for _, child := range e.Children {
		var (
			shape geo.Area
			err   error
		)
		switch {
		case child.Is(e.Name.Space, "PolygonArea"):
			shape, err = polygon(child)
		case child.Is(e.Name.Space, "EllipsoidArcArea"):
			shape, err = arc(child, r.RadiusUnit)
		default:
			continue
		}
		if err != nil {
			r.refuse(child, "", "in <%s>: %v", e.Name.Local, err)
			continue
		}
		if r.shapeCount++; r.shapeCount > maxShapes {
			r.refuse(child, "", "its areas have more than %d shapes; merge some", maxShapes)
		}
		shapes = append(shapes, r.cutHoles(shape, child))
	}
	if len(shapes) == 0 {
		r.refuse(e, "", "<%s> has no shape; add a <PolygonArea> or an <EllipsoidArcArea>, or remove it", e.Name.Local)
	}
	return shapes
}

// cutHoles subtracts the <hole> children of e from the area.
func (r *groupReader) cutHoles(area geo.Area, e *xmltree.Element) geo.Area {
	var holes geo.Union
	for _, hole := range e.All(ExtensionNS, "hole") {
		holes = append(holes, r.shapes(hole)...)
	}
	if holes == nil {
		return area
	}
	return geo.Holed{Outer: area, Holes: holes}
}

func polygon(e *xmltree.Element) (*geo.Polygon, error) {
	var corners []geo.Point
	for _, corner := range e.All(e.Name.Space, "Corner") {
		p, err := point(corner, e.Name.Space)
		if err != nil {
			return nil, err
		}
		corners = append(corners, p)
	}
	return geo.NewPolygon(corners)
}

func arc(e *xmltree.Element, unit geo.RadiusUnit) (geo.Arc, error) {
	center, err := point(e.Child(e.Name.Space, "Center"), e.Name.Space)
	if err != nil {
		return geo.Arc{}, err
	}
	code := func(local string) int { return number(e.Child(e.Name.Space, local).Value()) }
	return geo.NewArc(center, code("Radius"), unit, code("OffsetAngle"), code("IncludedAngle"))
}

func point(e *xmltree.Element, space string) (geo.Point, error) {
	code := func(local string) uint32 { return uint32(min(number(e.Child(space, local).Value()), math.MaxInt32)) }
	return geo.FromCodes(code("Latitude"), code("Longitude"))
}
