// Package sipmsg reads and writes the syntax of SIP (RFC 3261 7, 20 and 25).
//
// A Message is a start line, header lines and a body. A plain message, which has no folded line, tab or
// defect, is split in place; any other goes through sipgo's parser. The values of a plain message share
// one string, so clone a value that is kept for long.
//
// Header values stay text until a caller parses one, with ParseAddress, ParseVia and the like. sipgo's
// typed headers are not used, because they lose quoted parameters and match names by letter case, and
// one bad value would fail the whole message, leaving nothing to address a 400 to.
package sipmsg

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	sipgo "github.com/emiago/sipgo/sip"
)

// Header is one header line. Parsing expands a compact name to its long form.
type Header struct{ Name, Value string }

// Message is a request, or a response if Status is not zero.
type Message struct {
	Method, URI string
	Status      int
	Reason      string
	Version     string
	Headers     []Header
	Body        string
	// Defect says what is wrong with a message that could be read only in part.
	Defect error
}

var parser = sipgo.NewParser(sipgo.WithHeadersParsers(map[string]sipgo.HeaderParser{}))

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
	if m.readPlain(string(head)) {
		return m
	}
	m, err := parseHead(head)
	if err == nil {
		return m
	}
	if m, _ = parseHead(salvage(head)); m != nil {
		m.Defect = fmt.Errorf("the message cannot be parsed: %s", withoutInput(err))
	}
	return m
}

func parseHead(head []byte) (*Message, error) {
	if bytes.Count(head, []byte("\n")) != bytes.Count(head, []byte("\r\n")) {
		return nil, errors.New("a line ends in LF instead of CRLF")
	}
	parsed, _, err := parser.ParseHeaders(head, false)
	if err != nil {
		return nil, err
	}
	m := &Message{}
	var headers []sipgo.Header
	switch parsed := parsed.(type) {
	case *sipgo.Request:
		// Keep the URI as it was written, since sipgo's own spelling can differ.
		_, rest, _ := bytes.Cut(head, []byte(" "))
		uri, _, _ := bytes.Cut(rest, []byte(" "))
		m.Method, m.URI, m.Version, headers = string(parsed.Method), string(uri), parsed.SipVersion, parsed.Headers()
	case *sipgo.Response:
		if parsed.StatusCode < 100 || parsed.StatusCode > 699 {
			return nil, errors.New("the status code is out of range")
		}
		m.Status, m.Reason, m.Version, headers = parsed.StatusCode, parsed.Reason, parsed.SipVersion, parsed.Headers()
	}
	m.Headers = make([]Header, 0, len(headers))
	for _, h := range headers {
		m.add(h.Name(), h.Value())
	}
	return m, nil
}

func longName(name string) string {
	if len(name) == 1 {
		if long, ok := longNames[name[0]|0x20]; ok {
			return long
		}
	}
	return name
}

func (m *Message) add(name, value string) {
	name = longName(name)
	if HasControl(value) {
		m.Spoil(fmt.Errorf("the %.40q header has a control character", name))
		value = Printable(value)
	}
	m.Headers = append(m.Headers, Header{name, value})
}

// salvage rewrites a broken request so that its good header lines can be read.
func salvage(head []byte) []byte {
	first, rest, _ := bytes.Cut(head, []byte("\n"))
	method, _, _ := bytes.Cut(bytes.TrimSpace(first), []byte(" "))
	if !IsToken(string(method)) {
		return nil
	}
	out := fmt.Appendf(nil, "%s sip:invalid SIP/2.0\r\n", method)
	for line := range bytes.Lines(rest) {
		if line = bytes.TrimSpace(line); bytes.IndexByte(line, ':') > 0 {
			out = append(append(out, line...), "\r\n"...)
		}
	}
	return append(out, "\r\n"...)
}

// withoutInput cuts a parser's error before the input that it quotes, which
// may hold credentials.
func withoutInput(err error) string {
	text := err.Error()
	if quote := strings.IndexAny(text, `"'`); quote >= 0 {
		text = text[:quote]
	}
	if text = strings.TrimRight(text, ": "); text == "transmission beginning" {
		return "its first line is not METHOD URI SIP/2.0"
	}
	return text
}

// Spoil records a defect, unless there is one already.
func (m *Message) Spoil(defect error) {
	if m.Defect == nil {
		m.Defect = defect
	}
}

// ContentLength reads that header, and reports whether the message has it.
func (m *Message) ContentLength() (length int, stated bool, err error) {
	for _, h := range m.Headers {
		if !h.Is("Content-Length") {
			continue
		}
		n, err := strconv.ParseUint(h.Value, 10, 31)
		if err != nil {
			return 0, true, fmt.Errorf("the Content-Length %.20q is not a number of bytes", h.Value)
		}
		if stated && int(n) != length {
			return 0, true, errors.New("two Content-Length headers differ")
		}
		length, stated = int(n), true
	}
	return length, stated, nil
}

// Is compares the header's name, in any letter case.
func (h Header) Is(name string) bool {
	return len(h.Name) == len(name) && (h.Name == name || strings.EqualFold(h.Name, name))
}

// Get returns the value of the first header of that name, or "".
func (m *Message) Get(name string) string {
	for _, h := range m.Headers {
		if h.Is(name) {
			return h.Value
		}
	}
	return ""
}

// Count returns the number of header lines of that name.
func (m *Message) Count(name string) int {
	n := 0
	for _, h := range m.Headers {
		if h.Is(name) {
			n++
		}
	}
	return n
}

// List returns the comma-separated items of all headers of that name, in order.
func (m *Message) List(name string) []string { return m.AppendList(nil, name) }

// AppendList is List into a slice of the caller's.
func (m *Message) AppendList(items []string, name string) []string {
	for _, h := range m.Headers {
		if h.Is(name) {
			for item := range Split(h.Value, ',') {
				items = append(items, item)
			}
		}
	}
	return items
}

// Bytes returns the message as it is sent, with its Content-Length.
func (m *Message) Bytes() []byte { return m.encode("", m.Body) }

// BytesWith is Bytes for a message that has the parts as its body.
func (m *Message) BytesWith(parts []Part) []byte { return m.encode(join(parts)) }

func (m *Message) encode(contentType, body string) []byte {
	out := make([]byte, 0, len(m.Method)+len(m.URI)+len(m.Reason)+HeadersSize(m.Headers)+len(contentType)+len(body)+64)
	if m.Status != 0 {
		out = strconv.AppendInt(append(out, "SIP/2.0 "...), int64(m.Status), 10)
		out = appendPrintable(append(out, ' '), m.Reason)
	} else {
		out = appendPrintable(append(append(out, m.Method...), ' '), m.URI)
		out = append(out, " SIP/2.0"...)
	}
	if out = AppendHeaders(out, m.Headers); contentType != "" {
		out = appendPrintable(append(out, "\r\nContent-Type: "...), contentType)
	}
	out = strconv.AppendInt(append(out, "\r\nContent-Length: "...), int64(len(body)), 10)
	return append(append(out, "\r\n\r\n"...), body...)
}

// AppendHeaders writes header lines, each with the line end that goes before it.
func AppendHeaders(out []byte, headers []Header) []byte {
	for _, h := range headers {
		out = appendPrintable(append(append(append(out, "\r\n"...), h.Name...), ": "...), h.Value)
	}
	return out
}

// HeadersSize is how many bytes AppendHeaders writes.
func HeadersSize(headers []Header) (size int) {
	for _, h := range headers {
		size += len(h.Name) + len(h.Value) + 4
	}
	return size
}
