package admin

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"mcxd/internal/mc/document"
)

// The API shows the areas of a group as its document has them.
type (
	Point = document.Point
	Shape = document.Shape
	Arc   = document.Arc
)

// ParseShape reads a circle as LAT,LON,METRES, or a polygon as LAT,LON LAT,LON LAT,LON.
func ParseShape(text string) (shape Shape, err error) {
	malformed := fmt.Errorf("%q is not a shape: write LAT,LON,METRES for a circle, "+
		"or 'LAT,LON LAT,LON LAT,LON' for a polygon", text)
	parts := strings.Fields(strings.ReplaceAll(text, ", ", ","))
	for _, part := range parts {
		var numbers []float64
		for field := range strings.SplitSeq(part, ",") {
			number, err := strconv.ParseFloat(field, 64)
			if err != nil || math.IsNaN(number) || math.IsInf(number, 0) {
				return shape, malformed
			}
			numbers = append(numbers, number)
		}
		switch {
		case len(numbers) == 3 && len(parts) == 1:
			return Shape{Arc: &Arc{Center: Point{Lat: numbers[0], Lon: numbers[1]}, Radius: numbers[2]}}, nil
		case len(numbers) != 2:
			return shape, malformed
		}
		shape.Polygon = append(shape.Polygon, Point{Lat: numbers[0], Lon: numbers[1]})
	}
	if len(shape.Polygon) < 3 {
		return shape, malformed
	}
	return shape, nil
}
