package sipmsg

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unsafe"
)

var longNames = map[byte]string{
	'a': "Accept-Contact", 'c': "Content-Type", 'e': "Content-Encoding", 'f': "From", 'i': "Call-ID",
	'k': "Supported", 'l': "Content-Length", 'm': "Contact", 'o': "Event", 's': "Subject", 't': "To",
	'u': "Allow-Events", 'v': "Via", 'x': "Session-Expires",
}

// headLength returns the length of the header section that data starts with, including the empty line,
// or 0 if it is not complete. It accepts a bare LF as a line end, so that such a message is refused
// rather than waited for.
func headLength(data []byte) int {
	for at := 0; ; {
		next := bytes.IndexByte(data[at:], '\n')
		if next < 0 {
			return 0
		}
		at += next + 1
		switch rest := data[at:]; {
		case len(rest) > 0 && rest[0] == '\n':
			return at + 1
		case len(rest) > 1 && rest[0] == '\r' && rest[1] == '\n':
			return at + 2
		}
	}
}

// Parse reads a datagram. It returns nil if that is not SIP at all.
func Parse(data []byte) *Message {
	m, body := cut(data)
	if m == nil {
		return nil
	}
	switch length, stated, err := m.ContentLength(); {
	case err != nil:
		m.Spoil(err)
	case length > len(body):
		m.Spoil(fmt.Errorf("the Content-Length is %d, but the body has %d bytes", length, len(body)))
	case stated:
		body = body[:length]
	}
	m.Body = string(body)
	return m
}

// ParseEnclosed reads a message/sip body, or returns nil. The enclosing message
// says where that ends, so the Content-Length inside, which SIPp cannot
// compute, is not used.
func ParseEnclosed(text string) *Message {
	m, body := cut([]byte(text))
	if m != nil {
		m.Body = string(body)
	}
	return m
}

func cut(data []byte) (m *Message, body []byte) {
	data = bytes.TrimLeft(data, "\r\n")
	head := headLength(data)
	if head == 0 { // the empty line is missing, as it often is in a message/sip body
		data = append(bytes.Clone(bytes.TrimRight(data, "\r\n")), "\r\n\r\n"...)
		head = len(data)
	}
	return ParseHead(data[:head]), data[head:]
}

// ParseHead reads a complete header section. It returns nil if that is not SIP at all.
func ParseHead(head []byte) *Message {
	m := &Message{Headers: make([]Header, 0, min(bytes.Count(head, []byte("\n")), 64))}
	if !m.readHead(string(head)) {
		return nil
	}
	return m
}

// ParseInPlace reads a datagram into m without copying it, so m is valid only while data is unchanged. It
// reports false for a message with any defect. The body is all that follows the headers.
func (m *Message) ParseInPlace(data []byte) bool {
	text, head := unsafe.String(unsafe.SliceData(data), len(data)), headLength(data)
	*m = Message{Headers: m.Headers[:0], Body: text[head:]}
	return m.readHead(text[:head]) && m.Defect == nil
}

// The defects never quote the input, which may hold credentials.
var (
	errBareLF      = errors.New("the message cannot be parsed: a line ends in LF instead of CRLF")
	errRequestLine = errors.New("the message cannot be parsed: its first line is not METHOD URI SIP/2.0")
	errRequestURI  = errors.New("the message cannot be parsed: its Request-URI is not a URI")
	errHeaderLine  = errors.New("the message cannot be parsed: a header line is not NAME: VALUE")
)

// readHead reports false if head is not SIP at all. It reads on after a defect, since a refusal needs the
// good lines.
func (m *Message) readHead(head string) bool {
	line, rest, _ := m.cutLine(head)
	if !m.readStatusLine(line) && !m.readRequestLine(line) {
		return false
	}
	for {
		var plain bool
		if line, rest, plain = m.cutLine(rest); line == "" {
			return true
		}
		if isFolded(rest) {
			line, rest = m.unfold(line, rest)
			plain = false
		}
		m.readHeader(line, plain)
	}
}

// cutLine cuts off the first line. A plain line has no tab or control character.
func (m *Message) cutLine(text string) (line, rest string, plain bool) {
	end := firstBelowSpace(text)
	if rest, plain = strings.CutPrefix(text[end:], "\r\n"); plain {
		return text[:end], rest, true
	}
	line, rest, _ = strings.Cut(text, "\n")
	line, hasCR := strings.CutSuffix(line, "\r")
	if !hasCR {
		m.Spoil(errBareLF)
	}
	return line, rest, false
}

func isFolded(rest string) bool { return rest != "" && (rest[0] == ' ' || rest[0] == '\t') }

// unfold joins a line with those that continue it (RFC 3261 7.3.1).
func (m *Message) unfold(line, rest string) (joined, after string) {
	var whole strings.Builder
	whole.WriteString(trimWhite(line))
	for isFolded(rest) {
		line, rest, _ = m.cutLine(rest)
		whole.WriteByte(' ')
		whole.WriteString(trimWhite(line))
	}
	return whole.String(), rest
}

// trimWhite trims spaces and tabs. Unicode's other spaces are text in SIP.
func trimWhite(text string) string {
	for text != "" && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	for text != "" && (text[len(text)-1] == ' ' || text[len(text)-1] == '\t') {
		text = text[:len(text)-1]
	}
	return text
}

func (m *Message) readHeader(line string, plain bool) {
	name, value, ok := strings.Cut(line, ":")
	if name = trimWhite(name); !ok || name == "" || !plain && HasControl(name) {
		m.Spoil(errHeaderLine)
		return
	}
	name, value = longName(name), trimWhite(value)
	if !plain && hasBareControl(value) {
		m.Spoil(fmt.Errorf("the %.40q header has a control character", name))
		value = Printable(value)
	}
	m.Headers = append(m.Headers, Header{name, value})
}

func longName(name string) string {
	if len(name) == 1 {
		if long, ok := longNames[name[0]|0x20]; ok {
			return long
		}
	}
	return name
}

func isVersion(text string) bool { return len(text) > 4 && strings.EqualFold(text[:4], "SIP/") }

func (m *Message) readStatusLine(line string) bool {
	version, rest, _ := strings.Cut(line, " ")
	code, reason, _ := strings.Cut(rest, " ")
	if !isVersion(version) || len(code) != 3 || code < "100" || code > "699" || !isDigits(code) {
		return false
	}
	m.Status = int(code[0]-'0')*100 + int(code[1]-'0')*10 + int(code[2]-'0')
	m.Version, m.Reason = version, reason
	return true
}

// readRequestLine accepts any line that begins with a token, so that its sender can be told the defect.
// It tolerates a method in lower case.
func (m *Message) readRequestLine(line string) bool {
	method, rest, _ := strings.Cut(trimWhite(line), " ")
	if !IsToken(method) {
		return false
	}
	m.Method = strings.ToUpper(method)
	m.URI, m.Version, _ = strings.Cut(rest, " ")
	switch {
	case !isVersion(m.Version) || strings.Contains(m.Version, " "):
		m.Spoil(errRequestLine)
	case !isRequestURI(m.URI):
		m.Spoil(errRequestURI)
	}
	return true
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
