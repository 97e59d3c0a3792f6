package xmltree

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

func spaceLength(text string) int {
	n := 0
	for n < len(text) && isSpace(text[n]) {
		n++
	}
	return n
}

var special = [256]bool{'<': true, '&': true, ']': true, '\t': true, '\n': true, '\r': true}

// isPlain reports whether text needs no decoding, either in content or in an attribute.
func isPlain(text string) bool {
	for i := range len(text) {
		if special[text[i]] {
			return false
		}
	}
	return true
}

// isChar is production 2 of XML 1.0.
func isChar(r rune) bool {
	return r >= 0x20 && r <= 0xD7FF || r == '\t' || r == '\n' || r == '\r' ||
		r >= 0xE000 && r <= 0xFFFD || r >= 0x10000 && r <= 0x10FFFF
}

// isNameStart is production 4 of XML 1.0, without the colon.
func isNameStart(r rune) bool {
	if r < utf8.RuneSelf {
		return r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r == '_'
	}
	return r >= 0xC0 && r <= 0x2FF && r != 0xD7 && r != 0xF7 || r >= 0x370 && r <= 0x1FFF && r != 0x37E ||
		r == 0x200C || r == 0x200D || r >= 0x2070 && r <= 0x218F || r >= 0x2C00 && r <= 0x2FEF ||
		r >= 0x3001 && r <= 0xD7FF || r >= 0xF900 && r <= 0xFDCF || r >= 0xFDF0 && r <= 0xFFFD ||
		r >= 0x10000 && r <= 0xEFFFF
}

// isNameRest is production 4a of XML 1.0, without the colon.
func isNameRest(r rune) bool {
	return isNameStart(r) || r >= '0' && r <= '9' || r == '-' || r == '.' ||
		r == 0xB7 || r >= 0x300 && r <= 0x36F || r == 0x203F || r == 0x2040
}

var asciiNameRest = func() (table [256]bool) {
	for c := range rune(utf8.RuneSelf) {
		table[c] = isNameRest(c)
	}
	return table
}()

// NCNameLength returns the length of the name without a colon that text starts with.
func NCNameLength(text string) int {
	if first, _ := utf8.DecodeRuneInString(text); !isNameStart(first) {
		return 0
	}
	for n := 0; ; {
		for n < len(text) && asciiNameRest[text[n]] {
			n++
		}
		// A size of one is ASCII outside names, or a byte that is not UTF-8.
		r, size := utf8.DecodeRuneInString(text[n:])
		if size <= 1 || !isNameRest(r) {
			return n
		}
		n += size
	}
}

// textMode says which normalisations apply to a run of characters.
type textMode uint8

const (
	inContent textMode = iota
	inAttribute
	inCDATA
)

// decode replaces references and normalises line ends (XML 1.0 2.11 and 3.3.3)
// in source[start:end].
func (p *parser) decode(start, end int, mode textMode) (string, error) {
	raw := p.source[start:end]
	plain := 0
	for plain < len(raw) && raw[plain] != '&' && raw[plain] != '\r' && (mode != inAttribute || raw[plain] >= ' ') {
		plain++
	}
	if plain == len(raw) {
		return raw, nil
	}
	out := append(make([]byte, 0, len(raw)), raw[:plain]...)
	for i := plain; i < len(raw); i++ {
		c := raw[i]
		if c == '&' && mode != inCDATA {
			name, _, closed := strings.Cut(raw[i+1:], ";")
			r, ok := reference(name)
			if !closed || !ok {
				return "", p.fail(start+i, "%.12q is not a character or a predefined entity; write a plain & as &amp;", raw[i:])
			}
			out, i = utf8.AppendRune(out, r), i+len(name)+1
			continue
		}
		if c == '\r' {
			if i+1 < len(raw) && raw[i+1] == '\n' {
				continue
			}
			c = '\n'
		}
		if mode == inAttribute && isSpace(c) {
			c = ' '
		}
		out = append(out, c)
	}
	return string(out), nil
}

var entities = map[string]rune{"lt": '<', "gt": '>', "amp": '&', "apos": '\'', "quot": '"'}

func reference(name string) (rune, bool) {
	digits, numeric := strings.CutPrefix(name, "#")
	if !numeric {
		r, ok := entities[name]
		return r, ok
	}
	base := 10
	if hex, ok := strings.CutPrefix(digits, "x"); ok {
		digits, base = hex, 16
	}
	code, err := strconv.ParseUint(digits, base, 21)
	return rune(code), err == nil && isChar(rune(code))
}

var verbatim = func() (table [256]bool) {
	for c := byte(' '); c < utf8.RuneSelf; c++ {
		table[c] = strings.IndexByte(`<>&"'`, c) < 0
	}
	return table
}()

// AppendEscaped appends text so that it reads back unchanged from element
// content or from an attribute in either kind of quotes. What XML cannot carry
// becomes U+FFFD.
func AppendEscaped(out []byte, text string) []byte {
	plain := 0
	for plain < len(text) && verbatim[text[plain]] {
		plain++
	}
	out, text = append(out, text[:plain]...), text[plain:]
	start := 0
	for i, r := range text {
		var escape string
		switch r {
		case '<':
			escape = "&lt;"
		case '>':
			escape = "&gt;"
		case '&':
			escape = "&amp;"
		case '"':
			escape = "&quot;"
		case '\'':
			escape = "&apos;"
		case '\t', '\n', '\r':
			escape = "&#" + strconv.Itoa(int(r)) + ";"
		default:
			if r != utf8.RuneError && isChar(r) {
				continue
			}
			escape = "\uFFFD"
		}
		out = append(append(out, text[start:i]...), escape...)
		_, size := utf8.DecodeRuneInString(text[i:])
		start = i + size
	}
	return append(out, text[start:]...)
}

// Escape is AppendEscaped for a string.
func Escape(text string) string { return string(AppendEscaped(nil, text)) }
