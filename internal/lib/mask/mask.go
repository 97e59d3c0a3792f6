// Package mask hides credentials in text that is kept or logged.
//
// It parses no message, so it works on malformed ones and at any depth of
// nesting. A credential is recognised by its shape (a JWT) or by the name before it:
// a header, a parameter, a JSON key or an XML element. Its bytes become
// asterisks, one for one, so every stated length stays true.
package mask

import (
	"bytes"
	"regexp"
)

// A finder examines the text after a keyword, which is text[start:end]. It returns
// the bounds of the credential that follows, which are equal if there is none.
type finder func(text []byte, start, end int) (from, to int)

var keywords = []struct {
	word    string
	finders []finder
}{
	{"authorization", []finder{header(`^[ \t]*:\s*(?:(?:bearer|basic|negotiate|dpop)\s+)?`)}},
	{"cookie", []finder{header(`^[ \t]*:[ \t]*`)}},
	{"bearer", []finder{following(`^(?:\s|%20|\+)+([\w.~+/=-]{16,})`)}},
	{"token", named}, {"password", named}, {"passwd", named}, {"secret", named}, {"code_verifier", named},
	{"response", []finder{parameter}}, {"rspauth", []finder{parameter}},
	{"inline:", []finder{following(`^([a-z0-9+/=]{16,})`)}}, // an SRTP key (RFC 4568)
	{"sip:", []finder{userInfo}}, {"sips:", []finder{userInfo}}, {"://", []finder{userInfo}},
	{"eyj", []finder{jwt}},
}

var (
	named     = []finder{parameter, element}
	parameter = following(`^(?:\s*=\s*|%3d|"\s*:\s*)(?:"((?:[^"\\\r\n]|\\.)*)|'([^'\r\n]*)|([^\s"'&,;<>]+))`)
	userInfo  = following(`^[^\s:@<>"/;,?]{1,256}:([^\s@<>"/;,?]{1,256})@`)
)

// Mask overwrites the credentials in text, and reports whether there were any.
func Mask(text []byte) (found bool) {
	lower := make([]byte, len(text))
	for i, c := range text {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	for _, w := range keywords {
		for at := 0; ; {
			next := bytes.Index(lower[at:], []byte(w.word))
			if next < 0 {
				break
			}
			start, end := at+next, at+next+len(w.word)
			at = end
			for _, find := range w.finders {
				if from, to := find(lower, start, end); from < to {
					Blank(text[from:to])
					found, at = true, max(at, to)
				}
			}
		}
	}
	return found
}

// Blank overwrites all of text but its line breaks and indentation.
func Blank(text []byte) {
	indentation := false
	for i, c := range text {
		indentation = c == '\r' || c == '\n' || indentation && (c == ' ' || c == '\t')
		if !indentation {
			text[i] = '*'
		}
	}
}

// following finds the group of a pattern that matches after the word.
func following(pattern string) finder {
	expression := regexp.MustCompile(pattern)
	return func(text []byte, _, end int) (from, to int) {
		bounds := expression.FindSubmatchIndex(text[end:])
		for i := 2; i < len(bounds); i += 2 {
			if bounds[i] >= 0 {
				return end + bounds[i], end + bounds[i+1]
			}
		}
		return 0, 0
	}
}

// header finds a header's value, folded lines included, after what the pattern
// matches. Of Digest only the response is secret, and that is a parameter.
func header(pattern string) finder {
	shown := regexp.MustCompile(pattern)
	value := regexp.MustCompile(`^[^\r\n]*(?:\r?\n[ \t][^\r\n]*)*`)
	return func(text []byte, start, end int) (from, to int) {
		// As in "send Authorization: Bearer with an access token".
		inSentence := start > 1 && text[start-1] == ' ' && isLetter(text[start-2])
		lead := shown.Find(text[end:])
		from = end + len(lead)
		isDigest := bytes.HasPrefix(text[from:], []byte("digest"))
		if inSentence || lead == nil || bytes.HasSuffix(lead, []byte("\n")) || isDigest {
			return 0, 0
		}
		return from, from + len(value.Find(text[from:]))
	}
}

func isLetter(c byte) bool { return 'a' <= c && c <= 'z' }

var base64Parts = regexp.MustCompile(`^(?:[\w.-]|%2e)*`)

// jwt recognises a JWT by the start of a JSON object in base64, and by a length that no name has.
func jwt(text []byte, start, end int) (from, to int) {
	const shortest = 40
	if to = end + len(base64Parts.Find(text[end:])); to-start < shortest {
		return 0, 0
	}
	return start, to
}

// longestContent and the count of wrappers keep the work linear in the text.
const longestContent = 16 << 10

var (
	startTags   = regexp.MustCompile(`^(?:\s[^<>]*[^<>/]|\s)?>(?:\s*<[^/!<>][^<>]*>){0,3}`)
	bareContent = regexp.MustCompile(`^\s*(?:<!\[cdata\[)?[^\s<]{16,}`)
)

// element finds the content of an XML element whose name ends with the word,
// inside any wrappers such as <mcpttString>.
func element(text []byte, start, end int) (from, to int) {
	before := bytes.TrimRightFunc(text[max(0, start-128):start], func(r rune) bool {
		return r < 0x80 && isLetter(byte(r)) || '0' <= r && r <= '9' || r == '-' || r == '_' || r == ':' || r == '.'
	})
	if !bytes.HasSuffix(before, []byte("<")) {
		return 0, 0
	}
	tags := startTags.Find(text[end:])
	if tags == nil {
		return 0, 0
	}
	from = end + len(tags)
	if length := bytes.Index(text[from:min(from+longestContent, len(text))], []byte("</")); length >= 0 {
		return from, from + length
	}
	// The text is cut short, or it is a sentence about the element.
	return from, from + len(bareContent.Find(text[from:]))
}
