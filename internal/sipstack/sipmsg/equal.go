package sipmsg

import (
	"maps"
	"net/netip"
	"strconv"
	"strings"
)

// EqualURIs compares two SIP or SIPS URIs by RFC 3261 19.1.4. The relation is not transitive, since most
// parameters count only if both URIs have them.
func EqualURIs(a, b string) bool {
	if a == b {
		return true
	}
	x, y := splitForComparison(a), splitForComparison(b)
	if x.scheme != y.scheme || x.userinfo != y.userinfo || x.host != y.host {
		return false
	}
	p, q := fieldsOf(strings.ToLower(x.params), ";"), fieldsOf(strings.ToLower(y.params), ";")
	for _, name := range [...]string{"transport", "user", "ttl", "method", "maddr"} {
		_, inP := p[name]
		if _, inQ := q[name]; inP != inQ {
			return false
		}
	}
	for name, value := range p {
		if other, both := q[name]; both && !strings.EqualFold(value, other) {
			return false
		}
	}
	return maps.Equal(fieldsOf(x.headers, "&"), fieldsOf(y.headers, "&"))
}

// comparedURI is a URI whose first three components are in a form that can be compared with ==.
type comparedURI struct {
	scheme, userinfo string
	host             HostPort
	params, headers  string
}

func splitForComparison(uri string) (c comparedURI) {
	scheme, rest, _ := strings.Cut(uri, ":")
	if userinfo, after, hasUser := strings.Cut(rest, "@"); hasUser {
		c.userinfo, rest = withoutNeedlessEscapes(userinfo), after
	}
	rest, c.headers, _ = strings.Cut(rest, "?")
	rest, c.params, _ = strings.Cut(rest, ";")
	c.scheme = strings.ToLower(scheme)
	c.host, _ = ParseHostPort(strings.ToLower(rest)) // a malformed one is kept as it is
	if addr, err := netip.ParseAddr(c.host.Host); err == nil {
		c.host.Host = addr.String() // RFC 5954 4.2
	}
	return c
}

// fieldsOf reads a URI's parameters or headers, with the names in lower case.
func fieldsOf(list, separator string) map[string]string {
	fields := map[string]string{}
	for field := range strings.SplitSeq(list, separator) {
		if name, value, _ := strings.Cut(field, "="); name != "" {
			fields[strings.ToLower(withoutNeedlessEscapes(name))] = withoutNeedlessEscapes(value)
		}
	}
	return fields
}

// withoutNeedlessEscapes decodes every escape but those of RFC 2396's reserved characters and of "%".
func withoutNeedlessEscapes(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	var out []byte
	for i := 0; i < len(text); i++ {
		if text[i] != '%' || i+3 > len(text) {
			out = append(out, text[i])
			continue
		}
		switch c, err := strconv.ParseUint(text[i+1:i+3], 16, 8); {
		case err != nil:
			out = append(out, '%')
		case strings.IndexByte(";/?:@&=+$,%", byte(c)) >= 0:
			out, i = append(out, strings.ToUpper(text[i:i+3])...), i+2
		default:
			out, i = append(out, byte(c)), i+2
		}
	}
	return string(out)
}
