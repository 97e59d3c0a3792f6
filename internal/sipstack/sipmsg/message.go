// Package sipmsg reads and writes the syntax of SIP (RFC 3261 7, 20 and 25).
//
// A Message is a start line, header lines and a body. Its values share one string, so clone a value that
// is kept for long. They stay text until a caller parses one, with ParseAddress, ParseVia and the like.
//
// sipgo's parser is not used, because it refuses or misreads valid messages: it loses quoted parameters,
// matches their names by letter case, and takes a reason phrase that begins with "SIP" for a version. One
// bad line also fails its whole message, leaving nothing to address a 400 to.
package sipmsg

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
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
		out = appendValue(append(append(append(out, "\r\n"...), h.Name...), ": "...), h.Value)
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
