package outbound

import (
	"testing"

	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// The SIP layer escapes a warning's text when it writes the header, so the relayed text must have no escapes left.
func TestRelayedWarning(t *testing.T) {
	for _, c := range []struct {
		status int
		header string
		want   refuse.Warning
	}{
		{403, `399 partner "116 \"bob\" is not in a\\b"`, refuse.Warning{Status: 403, Text: `116 "bob" is not in a\b`}},
		{403, `399 partner "116 not in \"north\""`, refuse.Warning{Status: 403, Text: `116 not in "north"`}},
		{403, `399 partner "has no number"`, refuse.Forbidden},
		{403, `399 partner "179 service not authorized with the interconnected system"`, refuse.NotByPartner},
		{401, "", refuse.NotByPartner},
		{407, "", refuse.NotByPartner},
		{302, "", refuse.Unavailable},
		{503, "", refuse.Unavailable},
	} {
		response := sip.Response{Status: c.status, Headers: []sip.Header{{Name: "Warning", Value: c.header}}}
		if got := RelayedWarning(response); got != c.want {
			t.Errorf("%d with %s: got %+v, want %+v", c.status, c.header, got, c.want)
		}
	}
}
