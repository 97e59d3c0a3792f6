package sipmsg

import (
	"strings"
	"unsafe"

	sipgo "github.com/emiago/sipgo/sip"
)

// ParseInPlace reads a datagram into m without copying it, so m is valid only while
// data is unchanged. It reports false for any message that is not plain.
// The body is all that follows the headers.
func (m *Message) ParseInPlace(data []byte) bool {
	text, head := unsafe.String(unsafe.SliceData(data), len(data)), headLength(data)
	*m = Message{Headers: m.Headers[:0], Body: text[head:]}
	return m.readPlain(text[:head])
}

// readPlain reads a header section as nearly every peer writes it: with no
// folded line, tab or defect. It reports false for any other, which is then left to
// sipgo. The values are parts of head.
func (m *Message) readPlain(head string) bool {
	line, rest, ok := cutPlainLine(head)
	if !ok || !m.readStartLine(line) {
		return false
	}
	for {
		if line, rest, ok = cutPlainLine(rest); !ok || line == "" {
			return ok && rest == ""
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok || !IsToken(name) {
			return false
		}
		m.Headers = append(m.Headers, Header{longName(name), strings.TrimSpace(value)})
	}
}

func cutPlainLine(text string) (line, rest string, ok bool) {
	end := firstBelowSpace(text)
	rest, ok = strings.CutPrefix(text[end:], "\r\n")
	return text[:end], rest, ok
}

func (m *Message) readStartLine(line string) bool {
	const version = "SIP/2.0"
	first, rest, _ := strings.Cut(line, " ")
	second, third, ok := strings.Cut(rest, " ")
	m.Version = version
	if first == version {
		if !ok || len(second) != 3 || second < "100" || second > "699" || strings.Trim(second, "0123456789") != "" {
			return false
		}
		m.Status, m.Reason = int(second[0]-'0')*100+int(second[1]-'0')*10+int(second[2]-'0'), third
		return true
	}
	m.Method, m.URI = first, second
	var uri sipgo.Uri
	return third == version && IsToken(first) && first == strings.ToUpper(first) &&
		strings.HasPrefix(second, "sip:") && sipgo.ParseUri(second, &uri) == nil && !uri.Wildcard
}

// firstBelowSpace finds the first control character or tab, or returns len(text).
// It tests eight bytes at a time, since every byte of every header passes here.
func firstBelowSpace(text string) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	at := 0
	for ; at+8 <= len(text); at += 8 {
		t := text[at : at+8]
		word := uint64(t[0]) | uint64(t[1])<<8 | uint64(t[2])<<16 | uint64(t[3])<<24 |
			uint64(t[4])<<32 | uint64(t[5])<<40 | uint64(t[6])<<48 | uint64(t[7])<<56
		if deletes := word ^ 0x7f*ones; ((word-' '*ones)&^word|(deletes-ones)&^deletes)&highs != 0 {
			break
		}
	}
	for at < len(text) && text[at] >= ' ' && text[at] != 0x7f {
		at++
	}
	return at
}
