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
func IsTransient(status int) bool {
	return status == 408 || status == 480 || status/100 == 5 && status != 513
}

// IsAboutTheHop reports whether a failure response concerns our request to the next hop, rather than what a
// user asked for. Relayed, it would tell the user something untrue about this server or its own request.
func IsAboutTheHop(status int) bool {
	return status/100 == 3 || slices.Contains([]int{400, 401, 407, 408, 503}, status)
}

// relayedSuccess returns a partner's 2xx for a user. It grants no longer a lifetime than the user asked for.
func relayedSuccess(r *sip.Request, response sip.Response) sip.Response {
	headers := headersNamed(response, "SIP-ETag", "Expires")
	for i, h := range headers {
		granted, _ := sipmsg.ParseSeconds(h.Value)
		if asked, stated := r.Expires(); h.Is("Expires") && stated && asked < granted {
			headers[i].Value = r.Header("Expires")
		}
	}
	return sip.Response{Status: response.Status, Headers: headers}
}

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
	case IsAboutTheHop(w.Status):
		w.Status = 480
	}
	return w
}
