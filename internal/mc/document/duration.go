package document

import (
	"regexp"
	"strconv"
	"time"

	"mcxd/internal/xml/xmltree"
)

const (
	day = 24 * time.Hour
	// longestDuration can be added to any time of today without overflow.
	longestDuration = 100 * 365 * day
)

var (
	durationSyntax = regexp.MustCompile(`^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$`)
	durationUnits  = [...]time.Duration{365 * day, 30 * day, day, time.Hour, time.Minute, time.Second}
)

// duration reads a timer, which is an xs:duration. It returns 0 for an absent element.
func (r *reader) duration(e *xmltree.Element) time.Duration {
	if e == nil {
		return 0
	}
	parts := durationSyntax.FindStringSubmatch(e.Value())
	if parts == nil {
		r.refuse(e, "", "<%s> is %.40q; write a duration that is not negative, such as PT30S", e.Name.Local, e.Value())
		return 0
	}
	var total float64
	for i, unit := range durationUnits {
		count, _ := strconv.ParseFloat(parts[i+1], 64) // 0 if the part is absent, infinite if it is too long
		total += count * float64(unit)
	}
	return time.Duration(min(total+0.5, float64(longestDuration)))
}

func (n node) duration(d time.Duration) node {
	return n.text("PT" + strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "S")
}
