// Package ident holds the identities of an MC system. Each has one canonical
// spelling, so two values name the same thing exactly when they are equal.
//
// The parsers return fresh strings: an identity never keeps the message or
// document that it came from alive.
package ident

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"mcxd/internal/lib/unsupported"
)

// MaxLength bounds every identity, in bytes.
const MaxLength = 512

type (
	// URI is a canonical SIP or TEL URI, such as a public user identity or a PSI.
	URI string
	// User is an MC service ID: an MCPTT, MCVideo or MCData ID.
	User string
	// Group is an MC service group ID.
	Group string
	// Client is an MC service client ID. It is opaque and keeps its spelling,
	// because clients look for it in a NOTIFY by comparing strings.
	Client string
)

// ParseURI returns the canonical form of a sip:, sips: or tel: URI (RFC 3261
// 10.3 step 5): no parameters or headers, the scheme and host in lower case,
// and only the necessary escapes. A sips: URI names the same resource as its
// sip: equivalent (RFC 5630 3.3). For a URI that has another scheme or is too
// long, the error is errors.ErrUnsupported.
func ParseURI(text string) (URI, error) {
	text = strings.TrimSpace(text)
	if len(text) > MaxLength {
		return "", unsupported.Errorf("URI %.40q... is longer than %d bytes", text, MaxLength)
	}
	if isPlainSIP(text) {
		return URI(strings.Clone(text)), nil
	}
	return canonicalURI(text)
}

// isPlainSIP recognises in one pass the common kind of URI that is already canonical.
func isPlainSIP(text string) bool {
	rest, ok := strings.CutPrefix(text, "sip:")
	at := 0
	for at < len(rest) && userByte(rest[at]) {
		at++
	}
	if !ok || at == 0 || at+1 >= len(rest) || rest[at] != '@' {
		return false
	}
	for _, c := range []byte(rest[at+1:]) {
		if (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '.' && c != '-' {
			return false
		}
	}
	return true
}

func canonicalURI(text string) (URI, error) {
	var (
		canonical string
		err       error
	)
	switch scheme, rest, _ := strings.Cut(text, ":"); strings.ToLower(scheme) {
	case "sip", "sips":
		canonical, err = canonicalSIP(rest)
	case "tel":
		canonical, err = canonicalTel(rest)
	default:
		err = errors.New("its scheme must be sip, sips or tel")
		if _, notURI := url.Parse(text); notURI == nil && scheme != "" && rest != "" {
			err = unsupported.Errorf("%v", err)
		}
	}
	if err != nil {
		return "", fmt.Errorf("%q is not a SIP or TEL URI: %w", text, err)
	}
	return URI(canonical), nil
}

// ParseUser returns the canonical form of an MC service ID.
func ParseUser(text string) (User, error) {
	uri, err := ParseURI(text)
	return User(uri), err
}

// ParseGroup returns the canonical form of a group ID.
func ParseGroup(text string) (Group, error) {
	uri, err := ParseURI(text)
	return Group(uri), err
}

// ParseClient checks a client ID.
func ParseClient(text string) (Client, error) {
	text = strings.TrimSpace(text)
	switch {
	case text == "":
		return "", errors.New("the client ID is empty")
	case len(text) > MaxLength:
		return "", unsupported.Errorf("the client ID is longer than %d bytes", MaxLength)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return "", fmt.Errorf("the client ID %q has a control character", text)
	}
	return Client(strings.Clone(text)), nil
}

// Domain is the host of a SIP URI, without its port. A TEL URI has none.
func (u URI) Domain() string {
	rest, ok := strings.CutPrefix(string(u), "sip:")
	if !ok {
		return ""
	}
	host, _ := splitPort(rest[strings.IndexByte(rest, '@')+1:])
	return host
}

// Name is the user part of a SIP URI, or the number of a TEL URI.
func (u URI) Name() string {
	if number, ok := strings.CutPrefix(string(u), "tel:"); ok {
		return number
	}
	name, _, ok := strings.Cut(strings.TrimPrefix(string(u), "sip:"), "@")
	if !ok {
		return ""
	}
	return name
}

// Domain is the domain of the MC system that serves the user.
func (u User) Domain() string { return URI(u).Domain() }

// Domain is the domain of the MC system that owns the group.
func (g Group) Domain() string { return URI(g).Domain() }

func canonicalSIP(rest string) (string, error) {
	user, hostport, hasUser := strings.Cut(rest, "@")
	if !hasUser {
		hostport = rest
	}
	if end := strings.IndexAny(hostport, ";?"); end >= 0 {
		if strings.ContainsFunc(hostport[end:], func(r rune) bool { return r <= ' ' || r == '<' || r == '>' || r == '"' }) {
			return "", errors.New("a parameter has a character that needs escaping")
		}
		hostport = hostport[:end]
	}
	hostport, err := canonicalHostPort(hostport)
	if err != nil {
		return "", err
	}
	if !hasUser {
		return "sip:" + hostport, nil
	}
	user, _, _ = strings.Cut(user, ":") // a password is no part of the identity
	if user, err = canonicalUser(user); err != nil {
		return "", err
	}
	return "sip:" + user + "@" + hostport, nil
}

func splitPort(hostport string) (host, port string) {
	if colon := strings.LastIndexByte(hostport, ':'); colon > strings.LastIndexByte(hostport, ']') {
		return hostport[:colon], hostport[colon:]
	}
	return hostport, ""
}

func canonicalHostPort(hostport string) (string, error) {
	host, port := splitPort(hostport)
	if port != "" {
		number, err := strconv.ParseUint(port[1:], 10, 16)
		if err != nil || number == 0 {
			return "", fmt.Errorf("port %q is not in 1..65535", port[1:])
		}
		port = ":" + strconv.FormatUint(number, 10)
	}
	if literal, ok := strings.CutPrefix(host, "["); ok {
		addr, err := netip.ParseAddr(strings.TrimSuffix(literal, "]"))
		if err != nil || !addr.Is6() || addr.Zone() != "" || !strings.HasSuffix(literal, "]") {
			return "", fmt.Errorf("host %q is not an IPv6 address", host)
		}
		return "[" + addr.String() + "]" + port, nil
	}
	if host == "" {
		return "", errors.New("it has no host")
	}
	for i := range len(host) {
		if c := host[i]; !alphanumeric(c) && c != '-' && c != '.' && c != '_' {
			return "", fmt.Errorf("host %q is not a domain name or an address", host)
		}
	}
	return strings.ToLower(host) + port, nil
}

func canonicalUser(user string) (string, error) {
	if user == "" {
		return "", errors.New("its user part is empty")
	}
	plain := 0
	for plain < len(user) && userByte(user[plain]) {
		plain++
	}
	if plain == len(user) {
		return user, nil
	}
	out := []byte(user[:plain])
	for i := plain; i < len(user); i++ {
		c := user[i]
		switch {
		case c == '%':
			value, err := strconv.ParseUint(user[i+1:min(i+3, len(user))], 16, 8)
			if err != nil || i+3 > len(user) {
				return "", errors.New("a % is not followed by two hex digits")
			}
			c, i = byte(value), i+2
		case c < utf8.RuneSelf && !userByte(c):
			return "", fmt.Errorf("%q must be written %%%02X", c, c)
		}
		if userByte(c) {
			out = append(out, c)
		} else {
			out = fmt.Appendf(out, "%%%02X", c)
		}
	}
	if len(out) > MaxLength/2 {
		return "", unsupported.Errorf("its user part is too long once escaped")
	}
	return string(out), nil
}

// canonicalTel drops visual separators, and every parameter but the context
// that a local number needs (RFC 3966 4).
func canonicalTel(rest string) (string, error) {
	number, params, _ := strings.Cut(strings.ToLower(rest), ";")
	number = strings.NewReplacer("-", "", ".", "", "(", "", ")", "").Replace(number)
	digits, global := strings.CutPrefix(number, "+")
	if digits == "" || strings.Trim(digits, "0123456789abcdef*#") != "" {
		return "", fmt.Errorf("%q is not a telephone number", number)
	}
	for param := range strings.SplitSeq(params, ";") {
		if context, ok := strings.CutPrefix(param, "phone-context="); ok && !global {
			if _, err := canonicalHostPort(strings.TrimPrefix(context, "+")); err != nil {
				return "", fmt.Errorf("phone-context: %w", err)
			}
			return "tel:" + number + ";" + param, nil
		}
	}
	return "tel:" + number, nil
}

func alphanumeric(c byte) bool {
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9'
}

// userByte reports whether c may stand unescaped in a user part (RFC 3261 25.1).
func userByte(c byte) bool { return userBytes[c] }

var userBytes = func() (table [256]bool) {
	for c := range byte(utf8.RuneSelf) {
		table[c] = alphanumeric(c) || strings.IndexByte("-_.!~*'()&=+$,;?/", c) >= 0
	}
	return table
}()
