package ua

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"slices"
	"strconv"
	"strings"
)

// Message is a SIP message, or an HTTP response, as text. Header names are
// compared without case, but compact forms are not expanded.
type Message struct {
	Start   string
	Headers []Header
	Body    string

	// Of a message that an Agent received:
	Arrival  int       // its place among them, from 1
	Over     Transport // UDP, TCP or TLS
	Accepted bool      // it came on a connection that the server opened
}

// Header is one header line.
type Header struct{ Name, Value string }

// Part is a body with its media type.
type Part struct{ Type, Body string }

// Parse reads a message whose lines end in CRLF. All after the headers is its body.
func Parse(text string) *Message {
	head, body, _ := strings.Cut(text, "\r\n\r\n")
	lines := strings.Split(head, "\r\n")
	m := &Message{Start: lines[0], Body: body}
	for _, line := range lines[1:] {
		name, value, _ := strings.Cut(line, ":")
		m.Add(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	return m
}

// ReadFramed reads the text of one message, or one bare CRLF, from a stream.
func ReadFramed(stream *bufio.Reader) (string, error) {
	var head string
	for head != "\r\n" && !strings.HasSuffix(head, "\r\n\r\n") {
		line, err := stream.ReadString('\n')
		if err != nil {
			return "", err
		}
		head += line
	}
	length, _ := strconv.ParseUint(Parse(head).Get("Content-Length"), 10, 24)
	body := make([]byte, length)
	_, err := io.ReadFull(stream, body)
	return head + string(body), err
}

// String returns the message as it is sent.
func (m *Message) String() string {
	var b strings.Builder
	b.WriteString(m.Start + "\r\n")
	for _, h := range m.Headers {
		b.WriteString(h.Name + ": " + h.Value + "\r\n")
	}
	return b.String() + "\r\n" + m.Body
}

// Method is that of a request, or "".
func (m *Message) Method() string {
	if method, _, _ := strings.Cut(m.Start, " "); !strings.Contains(method, "/") {
		return method
	}
	return ""
}

// Status is that of a response, or 0.
func (m *Message) Status() int {
	status, _ := strconv.Atoi(append(strings.Fields(m.Start), "", "")[1])
	return status
}

// CSeq is the sequence number.
func (m *Message) CSeq() int {
	number, _, _ := strings.Cut(m.Get("CSeq"), " ")
	n, _ := strconv.Atoi(number)
	return n
}

// All returns the value of each line of a header.
func (m *Message) All(name string) (values []string) {
	for _, h := range m.Headers {
		if strings.EqualFold(h.Name, name) {
			values = append(values, h.Value)
		}
	}
	return values
}

// Get returns the first value of a header, or "".
func (m *Message) Get(name string) string { return append(m.All(name), "")[0] }

// Add appends a header line.
func (m *Message) Add(name, value string) *Message {
	m.Headers = append(m.Headers, Header{name, value})
	return m
}

// Set replaces a header. An empty value removes it.
func (m *Message) Set(name, value string) *Message {
	m.Headers = slices.DeleteFunc(m.Headers, func(h Header) bool { return strings.EqualFold(h.Name, name) })
	if value != "" {
		m.Add(name, value)
	}
	return m
}

// SetBody replaces the body, and its length.
func (m *Message) SetBody(body string) *Message {
	m.Body = body
	return m.Set("Content-Length", strconv.Itoa(len(body)))
}

// SetParts replaces the body by none, one, or several in a multipart.
func (m *Message) SetParts(parts ...Part) *Message {
	if len(parts) < 2 {
		only := append(parts, Part{})[0]
		return m.Set("Content-Type", only.Type).SetBody(only.Body)
	}
	var body string
	for _, p := range parts {
		body += fmt.Sprintf("--part\r\nContent-Type: %s\r\n\r\n%s\r\n", p.Type, p.Body)
	}
	return m.Set("Content-Type", "multipart/mixed;boundary=part").SetBody(body + "--part--\r\n")
}

// Parts returns the body, or the parts of a multipart.
func (m *Message) Parts() ([]Part, error) {
	if m.Body == "" {
		return nil, nil
	}
	mediaType, params, err := mime.ParseMediaType(m.Get("Content-Type"))
	if mediaType != "multipart/mixed" {
		return []Part{{mediaType, m.Body}}, err
	}
	var parts []Part
	for reader := multipart.NewReader(strings.NewReader(m.Body), params["boundary"]); ; {
		part, err := reader.NextRawPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a body that was cut short
			return parts, nil
		} else if err != nil {
			return nil, err
		}
		body, err := io.ReadAll(part)
		if err != nil {
			return nil, err
		}
		parts = append(parts, Part{part.Header.Get("Content-Type"), string(body)})
	}
}

// Param returns a parameter of a header's value, such as the tag of a From.
func Param(value, name string) string {
	_, rest, _ := strings.Cut(value[strings.LastIndex(value, ">")+1:], ";"+name+"=")
	found, _, _ := strings.Cut(rest, ";")
	return found
}

// Unique returns a new word, for a tag, a branch or a Call-ID.
func Unique() string { return strings.ToLower(rand.Text()[:12]) }
