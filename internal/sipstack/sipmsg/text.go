package sipmsg

import (
	"iter"
	"strings"
)

// Split visits the non-empty items of a list, trimmed. A separator inside
// quotes or angle brackets does not count.
func Split(list string, separator byte) iter.Seq[string] {
	return func(yield func(string) bool) {
		for list != "" {
			end := indexOutside(list, separator)
			if item := strings.TrimSpace(list[:end]); item != "" && !yield(item) {
				return
			}
			list = list[min(end+1, len(list)):]
		}
	}
}

// indexOutside finds c outside quotes and angle brackets, or returns len(text).
func indexOutside(text string, c byte) int {
	quoted, bracketed := false, false
	for i := 0; i < len(text); i++ {
		switch b := text[i]; {
		case quoted && b == '\\':
			i++
		case quoted:
			quoted = b != '"'
		case bracketed:
			bracketed = b != '>'
		case b == c:
			return i
		case b == '"':
			quoted = true
		case b == '<':
			bracketed = true
		}
	}
	return len(text)
}

// Params is a list of parameters as it was written: ";tag=1;lr".
type Params string

// CutParams splits a header value before its parameters.
func CutParams(value string) (string, Params) {
	end := indexOutside(value, ';')
	return strings.TrimSpace(value[:end]), Params(value[end:])
}

// CutParam splits one parameter into its name and its value, without quotes.
func CutParam(item string) (name, value string) {
	name, value, _ = strings.Cut(item, "=")
	return trimWhite(name), unquote(trimWhite(value))
}

// Lookup returns a parameter's value, without quotes.
func (p Params) Lookup(name string) (value string, ok bool) {
	for item := range Split(string(p), ';') {
		if key, value := CutParam(item); strings.EqualFold(key, name) {
			return value, true
		}
	}
	return "", false
}

// Get returns a parameter's value, or "".
func (p Params) Get(name string) string {
	value, _ := p.Lookup(name)
	return value
}

// Has reports whether the parameter is there, with or without a value.
func (p Params) Has(name string) bool {
	_, ok := p.Lookup(name)
	return ok
}

// Instance returns the +sip.instance of a Contact (RFC 5626 4.1), or "".
func (p Params) Instance() string { return strings.Trim(p.Get("+sip.instance"), "<>") }

// Without returns the list without the named parameter.
func (p Params) Without(name string) Params {
	var kept strings.Builder
	for item := range Split(string(p), ';') {
		if key, _, _ := strings.Cut(item, "="); !strings.EqualFold(strings.TrimSpace(key), name) {
			kept.WriteByte(';')
			kept.WriteString(item)
		}
	}
	return Params(kept.String())
}

func unquote(text string) string {
	if len(text) < 2 || text[0] != '"' || text[len(text)-1] != '"' {
		return text
	}
	return unescape(text[1 : len(text)-1])
}

// unescape resolves each quoted-pair (RFC 3261 25.1) in the content of a quoted-string.
func unescape(text string) string {
	if !strings.Contains(text, `\`) {
		return text
	}
	out := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		if text[i] == '\\' && i+1 < len(text) {
			i++
		}
		out = append(out, text[i])
	}
	return string(out)
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// Quote returns a quoted-string that holds the text.
func Quote(text string) string {
	return `"` + quoter.Replace(Printable(strings.ToValidUTF8(text, "?"))) + `"`
}

func isControl(c byte) bool { return c < ' ' && c != '\t' || c == 0x7f }

// HasControl reports whether the text has a character that no header may hold.
func HasControl(text string) bool {
	for i := firstBelowSpace(text); i < len(text); i++ {
		if isControl(text[i]) {
			return true
		}
	}
	return false
}

// Printable replaces each control character with a space.
func Printable(text string) string {
	if !HasControl(text) {
		return text
	}
	return string(appendPrintable(nil, text))
}

func appendPrintable(out []byte, text string) []byte {
	out = append(out, text...)
	for i := len(out) - len(text) + firstBelowSpace(text); i < len(out); i++ {
		if isControl(out[i]) {
			out[i] = ' '
		}
	}
	return out
}

// hasBareControl reports whether a header value has a control character that the grammar forbids. A
// quoted-pair, in a quoted-string or a comment, may hold any but CR and LF (RFC 3261 25.1).
func hasBareControl(value string) bool {
	quoted, comments := false, 0
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case isControl(c):
			return true
		case c == '\\' && (quoted || comments > 0):
			if i+1 < len(value) && value[i+1] != '\r' && value[i+1] != '\n' {
				i++
			}
		case c == '"' && comments == 0:
			quoted = !quoted
		case c == '(' && !quoted:
			comments++
		case c == ')' && comments > 0:
			comments--
		}
	}
	return false
}

// appendValue writes a header value as it is, unless it has a control character that the grammar forbids.
func appendValue(out []byte, value string) []byte {
	if firstBelowSpace(value) < len(value) && hasBareControl(value) {
		return appendPrintable(out, value)
	}
	return append(out, value...)
}

func isDigits(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// IsToken reports whether the text is a token of RFC 3261 25.1.
func IsToken(text string) bool {
	for i := range len(text) {
		c := text[i]
		if letter := c | 0x20; (letter < 'a' || letter > 'z') && (c < '0' || c > '9') && c != '-' &&
			!strings.ContainsRune(".!%*_+`'~", rune(c)) {
			return false
		}
	}
	return text != ""
}
