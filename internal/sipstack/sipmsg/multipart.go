package sipmsg

import (
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
)

// Part is a body, or one part of a multipart body.
type Part struct {
	Type string // the media type without parameters; in lower case when it was read
	Body string
}

const (
	maxParts   = 64
	maxNesting = 4
)

// Parts lists the message's bodies, with nested multiparts flattened.
//
// The parts point into Body. mime/multipart would copy them through 8 KB of
// buffers for every request.
func (m *Message) Parts() ([]Part, error) {
	if !m.HasBody() {
		return nil, nil
	}
	if m.Get("Content-Type") == "" {
		return nil, errors.New("there is a body but no Content-Type header")
	}
	w := bodyWalker{parts: make([]Part, 0, 2)}
	if err := w.walk(entity{contentType: m.Get("Content-Type"), content: m.Body}, 0); err != nil {
		return nil, err
	}
	return w.parts, nil
}

// HasBody reports whether the message has a body other than white space.
func (m *Message) HasBody() bool { return strings.TrimSpace(m.Body) != "" }

// Handling says whether a receiver may ignore a body that it does not understand (RFC 3261 20.11).
type Handling string

// The values of Handling. It is "" if the body's Content-Disposition has none.
const (
	Optional Handling = "optional"
	Required Handling = "required"
)

// Handlings returns the Handling of each of Parts.
func (m *Message) Handlings() []Handling {
	w := bodyWalker{handlings: []Handling{}}
	_ = w.walk(entity{m.Get("Content-Type"), m.Get("Content-Disposition"), m.Body}, 0) // Parts has the error
	return w.handlings
}

// ErrTooManyParts is the error for a well-formed body that exceeds our limits.
var ErrTooManyParts = fmt.Errorf("the body has more than %d parts, or nests deeper than %d", maxParts, maxNesting)

// entity is a body with the MIME headers that we read.
type entity struct{ contentType, disposition, content string }

// bodyWalker collects the parts of a body, and their handlings unless those are nil.
type bodyWalker struct {
	parts     []Part
	handlings []Handling
}

func (w *bodyWalker) walk(e entity, depth int) error {
	mediaType, params := ParseMediaType(e.contentType)
	switch {
	case len(w.parts) == maxParts || depth > maxNesting:
		return ErrTooManyParts
	case !strings.HasPrefix(mediaType, "multipart/"):
		if w.parts = append(w.parts, Part{mediaType, e.content}); w.handlings != nil {
			_, params := CutParams(e.disposition)
			w.handlings = append(w.handlings, Handling(strings.ToLower(params.Get("handling"))))
		}
		return nil
	case params.Get("boundary") == "":
		return errors.New("the multipart Content-Type has no boundary parameter")
	}
	delimiter := "--" + params.Get("boundary")
	_, rest, last, found := cutDelimiter(e.content, delimiter)
	for found && !last {
		var text string
		if text, rest, last, found = cutDelimiter(rest, delimiter); found {
			if err := w.walk(readEntity(text), depth+1); err != nil {
				return err
			}
		}
	}
	if !found {
		return fmt.Errorf("the multipart body does not end with the line %.80q", delimiter+"--")
	}
	return nil
}

// cutDelimiter splits text around its first delimiter line (RFC 2046 5.1.1).
func cutDelimiter(text, delimiter string) (before, after string, last, found bool) {
	for at := 0; at < len(text); {
		line, rest, _ := strings.Cut(text[at:], "\n")
		if tail, ok := strings.CutPrefix(line, delimiter); ok {
			if tail = strings.TrimRight(tail, " \t\r"); tail == "" || tail == "--" {
				return strings.TrimSuffix(strings.TrimSuffix(text[:at], "\n"), "\r"), rest, tail == "--", true
			}
		}
		at += len(line) + 1
	}
	return "", "", false, false
}

// readEntity reads one part of a multipart body.
func readEntity(text string) entity {
	e := entity{contentType: "text/plain"}
	var open *string // the header that a folded line continues, if we read it
	for text != "" {
		var line string
		line, text, _ = strings.Cut(text, "\n")
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\r"), ":")
		switch name = trimWhite(name); {
		case line == "" || line == "\r":
			e.content = text
			return e
		case isFolded(line):
			if open != nil && len(*open) < 1024 {
				*open += strings.TrimSuffix(line, "\r")
			}
		case strings.EqualFold(longName(name), "Content-Type"):
			e.contentType, open = value, &e.contentType
		case strings.EqualFold(name, "Content-Disposition"):
			e.disposition, open = value, &e.disposition
		default:
			open = nil
		}
	}
	return e
}

// join returns one body, or a multipart/mixed body of several.
func join(parts []Part) (contentType, content string) {
	switch len(parts) {
	case 0:
		return "", ""
	case 1:
		return parts[0].Type, parts[0].Body
	}
	boundary := rand.Text()
	var body strings.Builder
	for _, part := range parts {
		body.WriteString("--" + boundary + "\r\nContent-Type: " + part.Type + "\r\n\r\n" + part.Body + "\r\n")
	}
	body.WriteString("--" + boundary + "--\r\n")
	return "multipart/mixed;boundary=" + boundary, body.String()
}
