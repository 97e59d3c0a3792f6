package xsd

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"

	"mcxd/internal/xml/xmltree"
)

// builtinTypes returns the supported types of XML Schema part 2, by local name.
func builtinTypes() map[string]*simpleType {
	primitive := func(expected string, valid func(string) bool) *simpleType {
		return &simpleType{expected: expected, valid: valid}
	}
	types := map[string]*simpleType{
		"string": {keepSpace: true, expected: "text"},
		"boolean": primitive("true or false", func(v string) bool {
			return v == "true" || v == "false" || v == "1" || v == "0"
		}),
		"anyURI":    primitive("a URI", isURI),
		"hexBinary": primitive("pairs of hexadecimal digits", func(v string) bool { return len(v)%2 == 0 && all(v, isHex) }),
		"duration":  primitive("a duration such as PT30S", isDuration),
		"dateTime":  primitive("a date and time such as 2030-01-31T12:00:00Z", dateTimeCheck()),
		"decimal": {numeric: true, expected: "a number", valid: func(v string) bool {
			_, ok := parseDecimal(v)
			return ok
		}},
	}
	types["token"] = &simpleType{base: types["string"], expected: "text"}
	types["language"] = types["token"].restrict("a language tag such as en-GB", isLanguage)
	types["NCName"] = types["token"].restrict("a name that starts with a letter or _ and has no space or colon", isNCName)
	types["ID"] = types["NCName"].restrict(types["NCName"].expected, nil)
	types["ID"].unique = true
	types["integer"] = types["decimal"].restrict("a whole number", func(v string) bool { return all(cutSign(v), isDigit) })
	for _, t := range []struct{ name, base, low, high string }{
		{"long", "integer", "-9223372036854775808", "9223372036854775807"},
		{"int", "long", "-2147483648", "2147483647"},
		{"nonNegativeInteger", "integer", "0", ""},
		{"positiveInteger", "nonNegativeInteger", "1", ""},
		{"unsignedLong", "nonNegativeInteger", "0", "18446744073709551615"},
		{"unsignedInt", "unsignedLong", "0", "4294967295"},
		{"unsignedShort", "unsignedInt", "0", "65535"},
		{"unsignedByte", "unsignedShort", "0", "255"},
	} {
		types[t.name] = types[t.base].between("a whole number", t.low, t.high)
		if unsigned := types[t.name]; strings.HasPrefix(t.name, "unsigned") {
			inRange := unsigned.valid
			unsigned.valid = func(v string) bool { return cutSign(v) == v && inRange(v) }
		}
	}
	return types
}

func isDigit(c byte) bool  { return c >= '0' && c <= '9' }
func isLetter(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' }
func isHex(c byte) bool    { return isDigit(c) || c|0x20 >= 'a' && c|0x20 <= 'f' }

// span returns the length of the run of bytes of a class that text starts with.
func span(text string, class func(byte) bool) int {
	n := 0
	for n < len(text) && class(text[n]) {
		n++
	}
	return n
}

func all(text string, class func(byte) bool) bool { return span(text, class) == len(text) }

func isNCName(text string) bool { return text != "" && xmltree.NCNameLength(text) == len(text) }

func isLanguage(text string) bool {
	class := isLetter
	for part := range strings.SplitSeq(text, "-") {
		if part == "" || len(part) > 8 || !all(part, class) {
			return false
		}
		class = func(c byte) bool { return isLetter(c) || isDigit(c) }
	}
	return true
}

// decimal is a number of any size, without leading or trailing zeros.
type decimal struct {
	negative        bool
	whole, fraction string
}

func cutSign(text string) string {
	if text != "" && (text[0] == '+' || text[0] == '-') {
		return text[1:]
	}
	return text
}

func parseDecimal(text string) (decimal, bool) {
	digits := cutSign(text)
	n := span(digits, isDigit)
	d := decimal{whole: digits[:n]}
	if n < len(digits) {
		if d.fraction = digits[n+1:]; digits[n] != '.' || !all(d.fraction, isDigit) {
			return decimal{}, false
		}
	}
	if d.whole == "" && d.fraction == "" {
		return decimal{}, false
	}
	d.whole, d.fraction = strings.TrimLeft(d.whole, "0"), strings.TrimRight(d.fraction, "0")
	d.negative = text[0] == '-' && (d.whole != "" || d.fraction != "")
	return d, true
}

func (d decimal) atMost(e decimal) bool {
	if d.negative != e.negative {
		return d.negative
	}
	size := cmp.Compare(len(d.whole), len(e.whole))
	if size == 0 {
		size = cmp.Or(strings.Compare(d.whole, e.whole), strings.Compare(d.fraction, e.fraction))
	}
	return size == 0 || size < 0 != d.negative
}

// between derives a range of numbers. An empty bound is open.
func (t *simpleType) between(noun, low, high string) *simpleType {
	lowest, hasLow := parseDecimal(low)
	highest, hasHigh := parseDecimal(high)
	switch {
	case hasLow && hasHigh:
		noun += " from " + low + " to " + high
	case hasLow:
		noun += " of at least " + low
	default:
		noun += " of at most " + high
	}
	return t.restrict(noun, func(value string) bool {
		d, ok := parseDecimal(value)
		return ok && (!hasLow || lowest.atMost(d)) && (!hasHigh || d.atMost(highest))
	})
}

func isDuration(text string) bool {
	text, ok := strings.CutPrefix(strings.TrimPrefix(text, "-"), "P")
	date, clock, hasClock := strings.Cut(text, "T")
	return ok && text != "" && hasClock == (clock != "") && hasUnits(date, "YMD") && hasUnits(clock, "HMS")
}

// hasUnits checks numbers that are each followed by one of the units, in order.
func hasUnits(text, units string) bool {
	for text != "" {
		n := span(text, func(c byte) bool { return isDigit(c) || c == '.' })
		if _, ok := parseDecimal(text[:n]); !ok || n == len(text) {
			return false
		}
		unit := strings.IndexByte(units, text[n])
		if unit < 0 || text[n] != 'S' && !all(text[:n], isDigit) {
			return false
		}
		text, units = text[n+1:], units[unit+1:]
	}
	return true
}

func dateTimeCheck() func(string) bool {
	form := regexp.MustCompile(`^(-?(?:[1-9]\d{4,8}|\d{4}))-(0[1-9]|1[0-2])-(\d\d)` +
		`T(?:(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d+)?|24:00:00(?:\.0+)?)` +
		`(?:Z|[+-](?:(?:0\d|1[0-3]):[0-5]\d|14:00))?$`)
	return func(text string) bool {
		match := form.FindStringSubmatch(text)
		if match == nil {
			return false
		}
		number := func(i int) int { n, _ := strconv.Atoi(match[i]); return n }
		year, month, day := number(1), time.Month(number(2)), number(3)
		return year != 0 && time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Day() == day
	}
}

// isURI checks a URI reference (RFC 2396 with RFC 2732). XML Schema escapes
// spaces and other foreign characters first, so only the structure can be wrong.
func isURI(text string) bool {
	for rest, found := text, true; found; {
		if _, rest, found = strings.Cut(rest, "%"); found && span(rest, isHex) < 2 {
			return false
		}
	}
	text, fragment, _ := strings.Cut(text, "#")
	if strings.Contains(fragment, "#") {
		return false
	}
	if n := span(text, func(c byte) bool { return c != ':' && c != '/' && c != '?' }); n < len(text) && text[n] == ':' {
		if !isLetter(text[0]) || !all(text[:n], isSchemeByte) {
			return false
		}
		if text = text[n+1:]; !strings.HasPrefix(text, "/") {
			return true // opaque, as in sip:alice@[::1]
		}
	}
	path, _, _ := strings.Cut(text, "?")
	if rest, ok := strings.CutPrefix(path, "//"); ok {
		var authority string
		if authority, path, _ = strings.Cut(rest, "/"); !isAuthority(authority) {
			return false
		}
	}
	return !strings.ContainsAny(path, "[]")
}

func isSchemeByte(c byte) bool { return isLetter(c) || isDigit(c) || c == '+' || c == '-' || c == '.' }

func isAuthority(text string) bool {
	user, host, ok := strings.Cut(text, "@")
	if !ok {
		user, host = "", text
	}
	if strings.HasPrefix(host, "[") {
		if _, host, ok = strings.Cut(host, "]"); !ok || host != "" && host[0] != ':' {
			return false
		}
	}
	host, port, _ := strings.Cut(host, ":")
	return !strings.ContainsAny(user, "[]") && !strings.ContainsAny(host, "[]@") && all(port, isDigit)
}
