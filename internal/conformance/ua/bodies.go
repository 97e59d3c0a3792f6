package ua

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// Service is an MC service, by the word that its names on the wire contain.
type Service string

// Services lists them, in the order of service.All.
var Services = []Service{"mcptt", "mcvideo", "mcdata"}

// Forever is the Expires of MC publications and subscriptions.
const Forever = "4294967295"

const (
	pidfType = "application/pidf+xml"
	pidfNS   = "urn:ietf:params:xml:ns:pidf"
)

// ICSI identifies the service.
func (s Service) ICSI() string { return "urn:urn-7:3gpp-service.ims.icsi." + string(s) }

// Title is the service's name in prose.
func (s Service) Title() string {
	return map[Service]string{"mcptt": "MCPTT", "mcvideo": "MCVideo", "mcdata": "MCData"}[s]
}

// FeatureTags are the Contact parameters of a client of the service.
func (s Service) FeatureTags() string {
	return fmt.Sprintf(`;+g.3gpp.%s;+g.3gpp.icsi-ref="%s"`, s, strings.ReplaceAll(s.ICSI(), ":", "%3A"))
}

// Type returns the media type of a kind of body, such as "info".
func (s Service) Type(kind string) string {
	return "application/vnd.3gpp." + string(s) + "-" + kind + "+xml"
}

// namespace returns that of a kind of body, such as "PresInfo".
func (s Service) namespace(kind string) string { return "urn:3gpp:ns:" + string(s) + kind + ":1.0" }

// Presence builds the PIDF body of a client's affiliation PUBLISH.
func (s Service) Presence(user, client, pid string, groups ...string) Part {
	return Part{pidfType, fmt.Sprintf(`<presence xmlns="%s" xmlns:pi="%s" entity="%s">`+
		`<tuple id="%s"><status>%s</status></tuple><pi:p-id>%s</pi:p-id></presence>`,
		pidfNS, s.namespace("PresInfo"), user, client, each(`<pi:affiliation group="%s"/>`, groups), pid)}
}

// Report builds a location report, from degrees north and east.
func (s Service) Report(latitude, longitude float64) Part {
	lat, lon := Codes(latitude, longitude)
	return Part{s.Type("location-info"), fmt.Sprintf(`<location-info xmlns="%s">`+
		`<Report ReportType="NonEmergency"><CurrentLocation><CurrentCoordinate>`+
		`<longitude type="Normal"><threebytes>%d</threebytes></longitude>`+
		`<latitude type="Normal"><threebytes>%d</threebytes></latitude>`+
		`</CurrentCoordinate></CurrentLocation></Report></location-info>`, s.namespace("LocationInfo"), lon, lat)}
}

// Command builds the body of a change in negotiated mode.
func (s Service) Command(join, leave []string) Part {
	var lists string
	if len(join) > 0 {
		lists += "<affiliate>" + each("<group>%s</group>", join) + "</affiliate>"
	}
	if len(leave) > 0 {
		lists += "<de-affiliate>" + each("<group>%s</group>", leave) + "</de-affiliate>"
	}
	return Part{s.Type("affiliation-command"),
		`<command-list xmlns="urn:3gpp:ns:affiliationCommand:1.0">` + lists + "</command-list>"}
}

// Settings builds a client's poc-settings.
func Settings(client string) Part {
	return Part{"application/poc-settings+xml",
		`<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="` + client +
			`"><am-settings><answer-mode>automatic</answer-mode></am-settings></entity></poc-settings>`}
}

// Filter builds a simple-filter.
func Filter(includes ...string) Part {
	return Part{"application/simple-filter+xml", `<filter-set xmlns="urn:ietf:params:xml:ns:simple-filter">` +
		`<ns-bindings><ns-binding prefix="pidf" urn="` + pidfNS + `"/></ns-bindings>` +
		`<filter id="f1"><what>` + each("<include>%s</include>", includes) + `</what></filter></filter-set>`}
}

// Codes encodes degrees north and east as TS 23.032 does.
func Codes(latitude, longitude float64) (lat, lon int) {
	if lat = int(math.Abs(latitude) * (1 << 23) / 90); latitude < 0 {
		lat += 1 << 23
	}
	return lat, int(math.Floor(longitude*(1<<24)/360)) & (1<<24 - 1)
}

func each(format string, values []string) string {
	var b strings.Builder
	for _, value := range values {
		fmt.Fprintf(&b, format, html.EscapeString(value))
	}
	return b.String()
}
