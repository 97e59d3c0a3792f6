package sipmsg

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Address is the value of From, To, Contact, Route and the like.
type Address struct {
	URI    string // as it was written
	Params Params // of the header, not of the URI
}

// ParseAddress reads a name-addr or an addr-spec, with its parameters.
func ParseAddress(value string) (Address, error) {
	var a Address
	if open := indexOutside(value, '<'); open < indexOutside(value, ';') {
		uri, rest, closed := strings.Cut(value[open+1:], ">")
		if rest = strings.TrimSpace(rest); !closed || rest != "" && rest[0] != ';' {
			return a, fmt.Errorf("%.80q is not <URI> followed by parameters", value)
		}
		a = Address{strings.TrimSpace(uri), Params(rest)}
	} else {
		a.URI, a.Params = CutParams(value)
	}
	if !isURI(a.URI) {
		return a, fmt.Errorf("%.80q has no URI", value)
	}
	return a, nil
}

// HostPort is where a Via or a SIP URI points.
type HostPort struct {
	Host string // an IPv6 address has no brackets
	Port uint16 // 0 if none is stated
}

// Addr returns the host if it is an IP address, and otherwise the zero Addr.
func (h HostPort) Addr() netip.Addr {
	addr, _ := netip.ParseAddr(h.Host)
	return addr.Unmap()
}

// ParseHostPort reads "host", "host:port", "[::1]" or "[::1]:port".
func ParseHostPort(text string) (HostPort, error) {
	h := HostPort{Host: text}
	if colon := strings.LastIndexByte(text, ':'); colon > strings.LastIndexByte(text, ']') {
		port, err := strconv.ParseUint(strings.TrimSpace(text[colon+1:]), 10, 16)
		if err != nil {
			return h, fmt.Errorf("%.80q has a port that is not in 0..65535", text)
		}
		h = HostPort{strings.TrimSpace(text[:colon]), uint16(port)}
	}
	if h.Host = strings.Trim(h.Host, "[]"); h.Host == "" || strings.ContainsAny(h.Host, " \t") {
		return h, fmt.Errorf("%.80q has no host", text)
	}
	return h, nil
}

// Via is one hop of a request.
type Via struct {
	SentBy HostPort
	Params Params
}

// ParseVia reads one item of a Via header.
func ParseVia(value string) (Via, error) {
	head, params := CutParams(value)
	_, rest, _ := strings.Cut(head, "/")
	_, rest, ok := strings.Cut(rest, "/")
	rest = strings.TrimSpace(rest)
	space := strings.IndexAny(rest, " \t")
	if !ok || space < 0 {
		return Via{}, fmt.Errorf("%.80q is not SIP/2.0/TRANSPORT HOST", value)
	}
	sentBy, err := ParseHostPort(strings.TrimSpace(rest[space:]))
	return Via{sentBy, params}, err
}

// ParseMediaType reads a Content-Type, or one item of an Accept header. The type is in lower case, and has
// none of the white space that may surround its slash.
func ParseMediaType(value string) (mediaType string, params Params) {
	mediaType, params = CutParams(value)
	main, sub, _ := strings.Cut(mediaType, "/")
	if main, sub = trimWhite(main), trimWhite(sub); len(main)+1+len(sub) < len(mediaType) {
		mediaType = main + "/" + sub
	}
	return strings.ToLower(mediaType), params
}

// ParseCSeq reads a CSeq header.
func ParseCSeq(value string) (number uint32, method string, err error) {
	if space := strings.IndexAny(value, " \t"); space > 0 {
		n, err := strconv.ParseUint(value[:space], 10, 32)
		if method = strings.TrimSpace(value[space:]); err == nil && IsToken(method) {
			return uint32(n), method, nil
		}
	}
	return 0, "", fmt.Errorf("%.40q is not a 32-bit number and a method", value)
}

// ParseSeconds reads delta-seconds. A value beyond 32 bits is capped.
func ParseSeconds(value string) (uint32, error) {
	n, err := strconv.ParseUint(value, 10, 32)
	if err != nil && (!errors.Is(err, strconv.ErrRange) || !isDigits(value)) {
		return 0, fmt.Errorf("%.40q is not a number of seconds", value)
	}
	return uint32(n), nil
}

// ParseWarning returns the unescaped warn-text of one item of a Warning header
// (RFC 3261 20.43), without the code and the agent. It reports false if the
// value has no quoted text.
//
// The text is only ever shown or passed on, so a missing closing quote or an
// unescaped inner one is tolerated.
func ParseWarning(value string) (text string, ok bool) {
	_, text, ok = strings.Cut(value, `"`)
	return unescape(strings.TrimSuffix(text, `"`)), ok
}
