package sipmsg

import (
	"fmt"
	"net/url"
	"strings"
)

// isURI checks what the URIs of all schemes have in common.
func isURI(text string) bool {
	scheme, rest, _ := strings.Cut(text, ":")
	for i := range len(rest) {
		if c := rest[i]; c <= ' ' || c == '<' || c == '>' || c == '"' || c == 0x7f {
			return false
		}
	}
	return IsToken(scheme) && rest != ""
}

// Scheme returns a URI's scheme, in lower case.
func Scheme(uri string) string {
	scheme, _, _ := strings.Cut(uri, ":")
	return strings.ToLower(scheme)
}

// IsSIP reports whether the URI's scheme is sip or sips.
func IsSIP(uri string) bool {
	scheme := Scheme(uri)
	return scheme == "sip" || scheme == "sips"
}

// hostStart finds the host of a SIP URI. Its user part may hold ";", "?" and ":", but no "@".
func hostStart(uri string) int {
	return max(strings.IndexByte(uri, '@'), strings.IndexByte(uri, ':')) + 1
}

// WithoutHeaders returns a SIP URI without its "?name=value" part, which a Request-URI may not have
// (RFC 3261 19.1.1).
func WithoutHeaders(uri string) string {
	host := hostStart(uri)
	if at := strings.IndexByte(uri[host:], '?'); at >= 0 {
		return uri[:host+at]
	}
	return uri
}

// cutSIPURI returns the hostport and the parameters of a SIP URI.
func cutSIPURI(uri string) (hostport, params string) {
	hostport, params, _ = strings.Cut(WithoutHeaders(uri)[hostStart(uri):], ";")
	return strings.TrimPrefix(hostport, "//"), params
}

// isRequestURI accepts a SIP URI with any host, since no request is sent there.
func isRequestURI(text string) bool {
	if !isURI(text) || !IsSIP(text) {
		return isURI(text)
	}
	hostport, _ := cutSIPURI(text)
	colon := strings.LastIndexByte(hostport, ':')
	return colon <= strings.LastIndexByte(hostport, ']') || isDigits(hostport[colon+1:])
}

// Target is what a SIP URI says about where to send a request.
type Target struct {
	HostPort
	Transport string // in lower case: "tls" for a sips: URI, "" if none is stated
	Loose     bool   // it has the lr parameter
}

// ParseTarget reads a sip: or sips: URI.
func ParseTarget(uri string) (Target, error) {
	if !IsSIP(uri) || !isURI(uri) {
		return Target{}, fmt.Errorf("%.80q is not a SIP URI", uri)
	}
	hostport, params := cutSIPURI(uri)
	where, err := ParseHostPort(hostport)
	if err != nil || strings.Contains(where.Host, ":") && !where.Addr().IsValid() {
		return Target{}, fmt.Errorf("%.80q is not a SIP URI with a host and a port in 1..65535", uri)
	}
	t := Target{HostPort: where}
	for param := range strings.SplitSeq(params, ";") {
		switch name, value, _ := strings.Cut(param, "="); canonicalParam(name) {
		case "transport":
			t.Transport = canonicalParam(value)
		case "lr":
			t.Loose = true
		}
	}
	if Scheme(uri) == "sips" {
		t.Transport = "tls"
	}
	return t, nil
}

// canonicalParam returns the name or the value of a URI parameter without escapes, in lower case
// (RFC 3261 19.1.4).
func canonicalParam(text string) string {
	if unescaped, err := url.PathUnescape(text); err == nil {
		text = unescaped
	}
	return strings.ToLower(text)
}
