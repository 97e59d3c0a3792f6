package sipbody

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"mcxd/internal/lib/unsupported"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// BareLocationType is how one MCVideo clause writes the location media type.
const BareLocationType = "application/vnd.3gpp.location-info+xml"

// ReadReport returns the position in a location report (TS 24.379 F.3), or nil
// if the report has none, as when it names only a cell.
func ReadReport(svc service.ID, body string) (*geo.Point, error) {
	space := svc.Names().LocationNS
	root, err := parse(body, "location-info", "location-info", space)
	if err != nil {
		return nil, err
	}
	report := root.Child(space, "Report")
	if report == nil {
		return nil, unsupported.Errorf("the location-info body has no <Report>, and this server takes nothing else")
	}
	coordinate := report.Child(space, "CurrentLocation").Child(space, "CurrentCoordinate")
	if coordinate == nil {
		return nil, nil
	}
	lat, latErr := readCode(coordinate, "latitude")
	lon, lonErr := readCode(coordinate, "longitude")
	if err := cmp.Or(latErr, lonErr); err != nil {
		return nil, fmt.Errorf("the location-info body: %w", err)
	}
	point, err := geo.FromCodes(lat, lon)
	return &point, err
}

// readCode reads a TS 23.032 code wrapped in <threebytes>, or plain as in Release 13.
func readCode(coordinate *xmltree.Element, name string) (uint32, error) {
	e := coordinate.Child(coordinate.Name.Space, name)
	if coordinate.Get("type") == "Encrypted" || e.Get("type") == "Encrypted" {
		return 0, ErrEncrypted
	}
	text := cmp.Or(e.Child(coordinate.Name.Space, "threebytes"), e).Value()
	code, err := strconv.ParseUint(text, 10, 24)
	if err != nil {
		return 0, fmt.Errorf("<%s> is %.20q, not a code in 0..%d", name, text, geo.MaxCode)
	}
	return uint32(code), nil
}

// RenderLocationConfiguration asks a client for its coordinates at an interval.
func RenderLocationConfiguration(svc service.ID, interval time.Duration) string {
	seconds := max(1, int(interval.Seconds()))
	root := newRoot("location-info", svc.Names().LocationNS)
	configuration := root.CreateElement("Configuration")
	configuration.CreateAttr("ConfigScope", "Full")
	for _, name := range [...]string{"NonEmergencyLocationInformation", "EmergencyLocationInformation"} {
		wanted := configuration.CreateElement(name)
		wanted.CreateElement("GeographicalCoordinate")
		wanted.CreateElement("minimumIntervalLength").SetText(strconv.Itoa(min(seconds, 10)))
	}
	periodic := configuration.CreateElement("TriggeringCriteria").CreateElement("PeriodicReport")
	periodic.CreateAttr("TriggerId", "periodic")
	periodic.SetText(strconv.Itoa(seconds))
	return render(root)
}
