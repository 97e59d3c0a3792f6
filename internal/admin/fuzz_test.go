package admin

import (
	"encoding/json"
	"fmt"
	"reflect"
	"testing"
)

func FuzzShape(f *testing.F) {
	f.Add("48.1, 11.5, 5e2")
	f.Add("1,2 -3,4  0x1p2,6")
	f.Fuzz(func(t *testing.T, text string) {
		shape, err := ParseShape(text)
		if err != nil {
			return
		}
		var plain string
		for _, corner := range shape.Polygon {
			plain += fmt.Sprintf("%v,%v ", corner.Lat, corner.Lon)
		}
		if arc := shape.Arc; arc != nil {
			plain += fmt.Sprintf("%v,%v,%v", arc.Center.Lat, arc.Center.Lon, arc.Radius)
		}
		again, _ := ParseShape(plain)
		if _, err := json.Marshal(shape); err != nil || !reflect.DeepEqual(again, shape) {
			t.Errorf("%+v came back as %+v, %v", shape, again, err)
		}
	})
}
