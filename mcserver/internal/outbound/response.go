package outbound

import (
	"fmt"
	"slices"
	"strings"

	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// IsTransient reports whether a failure response says that the request may succeed later.
func IsTransient(status int) bool { return status == 408 || status == 480 || status/100 == 5 }

func headersNamed(response sip.Response, names ...string) []sip.Header {
	return slices.DeleteFunc(slices.Clone(response.Headers), func(h sip.Header) bool {
		return !slices.ContainsFunc(names, h.Is)
	})
}

// warningText returns the text of a partner's Warning, cut to a length that can be passed on.
func warningText(value string) string {
	text, _ := sipmsg.ParseWarning(value)
	return fmt.Sprintf("%.300s", text)
}

// DescribeFailure puts a partner's failure response into words.
func DescribeFailure(peer *peering.Peer, response sip.Response) string {
	text := fmt.Sprintf("%s answered %d", peer, response.Status)
	for _, h := range headersNamed(response, "Warning") {
		text += ": " + warningText(h.Value)
	}
	return text
}

// RelayedWarning returns the status and the numbered warning with which a partner's refusal reaches the user.
func RelayedWarning(response sip.Response) refuse.Warning {
	w := refuse.Warning{Status: response.Status}
	for _, h := range headersNamed(response, "Warning") {
		text := warningText(h.Value)
		number, _, _ := strings.Cut(text, " ")
		if w.Text == "" && len(number) == 3 && strings.Trim(number, "0123456789") == "" {
			w.Text = text
		}
	}
	switch {
	case w.Status == 401, w.Status == 407, strings.HasPrefix(w.Text, "179"):
		return refuse.NotByPartner
	case w.Status/100 == 3, w.Status == 503: // the client would take these to be about this server
		w.Status = 480
	}
	return w
}
