package flow

import (
	"fmt"
	"strconv"
	"strings"

	"mcxd/internal/conformance/ua"
)

var locationSteps = []kind{
	on(`area (\S+) polygon (.+)`, func(r *run, m []string) {
		var corners string
		for _, position := range strings.Fields(m[1]) {
			corners += r.pointXML("Corner", position)
		}
		r.areas[m[0]] = "<PolygonArea>" + corners + "</PolygonArea>"
	}),
	on(`area (\S+) arc (\S+) (\d+) m from (\d+) to (\d+)`, func(r *run, m []string) {
		from, to := r.number(m[3]), r.number(m[4])
		r.areas[m[0]] = fmt.Sprintf("<EllipsoidArcArea>%s<Radius>%d</Radius>"+
			"<OffsetAngle>%d</OffsetAngle><IncludedAngle>%d</IncludedAngle></EllipsoidArcArea>",
			r.pointXML("Center", m[1]), r.number(m[2])/5, from/2, (to-from)/2-1)
	}),
	on(`(\S+) moves to (\S+)`, func(r *run, m []string) {
		r.playShort("%[1]s -> MESSAGE location %[2]s\n%[1]s <- 200", m[0], m[1])
	}),
	on(`(\S+) <- MESSAGE location configuration`, func(r *run, m []string) {
		d := r.device(m[0])
		r.expectMessage(d, map[string]string{}, d.Service.Type("location-info"))
	}),
	on(`(\S+) <- MESSAGE (entered|left) (\S+)`, func(r *run, m []string) {
		r.expectMessage(r.device(m[0]), map[string]string{
			"associated-group-id": uri(m[2]), "group-geo-area-ind": strconv.FormatBool(m[1] == "entered"),
		})
	}),
}

var locationForms = map[string]form{
	"MESSAGE location": func(r *run, d *device, a *arguments) *ua.Message {
		return d.Request("MESSAGE", d.Service.Report(r.position(r.word(a))))
	},
}

// position reads degrees north and east, as in -33.9,151.2.
func (r *run) position(text string) (latitude, longitude float64) {
	if _, err := fmt.Sscanf(text, "%f,%f", &latitude, &longitude); err != nil {
		r.Fatalf("%q is not latitude,longitude", text)
	}
	return latitude, longitude
}

func (r *run) pointXML(element, position string) string {
	lat, lon := ua.Codes(r.position(position))
	return fmt.Sprintf("<%[1]s><Longitude>%[2]d</Longitude><Latitude>%[3]d</Latitude></%[1]s>", element, lon, lat)
}

// areaXML returns one of a group's areas. A name with a - before it is a hole.
func (r *run) areaXML(which string, names []string) string {
	if names == nil {
		return ""
	}
	var shapes string
	for _, name := range names {
		if hole, ok := strings.CutPrefix(name, "-"); ok {
			shapes += `<hole xmlns="urn:mcxd:ns:ext:1.0">` + lookUp(r, "area", r.areas, hole) + "</hole>"
		} else {
			shapes += lookUp(r, "area", r.areas, name)
		}
	}
	return fmt.Sprintf(`<%[1]s-geographic-area xmlns="urn:3gpp:ns:mcpttGroupInfo:1.0">%[2]s</%[1]s-geographic-area>`,
		which, shapes)
}
