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
	if strings.TrimSpace(m.Body) == "" {
		return nil, nil
	}
	if m.Get("Content-Type") == "" {
		return nil, errors.New("there is a body but no Content-Type header")
	}
	return appendParts(make([]Part, 0, 2), m.Get("Content-Type"), m.Body, 0)
}

func appendParts(parts []Part, contentType, body string, depth int) ([]Part, error) {
	mediaType, params := CutParams(contentType)
	mediaType = strings.ToLower(mediaType)
	switch {
	case len(parts) == maxParts || depth > maxNesting:
		return nil, fmt.Errorf("the body has more than %d parts, or nests deeper than %d", maxParts, maxNesting)
	case !strings.HasPrefix(mediaType, "multipart/"):
		return append(parts, Part{mediaType, body}), nil
	case params.Get("boundary") == "":
		return nil, errors.New("the multipart Content-Type has no boundary parameter")
	}
	delimiter := "--" + params.Get("boundary")
	_, rest, last, found := cutDelimiter(body, delimiter)
	for found && !last {
		var entity string
		if entity, rest, last, found = cutDelimiter(rest, delimiter); found {
			var err error
			partType, content := cutEntity(entity)
			if parts, err = appendParts(parts, partType, content, depth+1); err != nil {
				return nil, err
			}
		}
	}
	if !found {
		return nil, fmt.Errorf("the multipart body does not end with the line %.80q", delimiter+"--")
	}
	return parts, nil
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

// cutEntity splits a part into its Content-Type and its content.
func cutEntity(entity string) (contentType, content string) {
	contentType = "text/plain"
	for inType := false; entity != ""; {
		var line string
		line, entity, _ = strings.Cut(entity, "\n")
		switch line = strings.TrimSuffix(line, "\r"); {
		case line == "":
			return contentType, entity
		case line[0] == ' ' || line[0] == '\t':
			if inType && len(contentType) < 1024 {
				contentType += line
			}
		default:
			name, value, _ := strings.Cut(line, ":")
			name = strings.TrimSpace(name)
			if inType = strings.EqualFold(name, "Content-Type") || strings.EqualFold(name, "c"); inType {
				contentType = value
			}
		}
	}
	return contentType, ""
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
