package client

import (
	"bytes"
	"crypto/rand"
	"io"
	"mime/multipart"
	"net/textproto"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/sipstack/sipmsg"
)

// setBody sets no body, one body, or a multipart/mixed body of several.
func setBody(message sip.Message, parts []sipmsg.Part) {
	var body bytes.Buffer
	switch {
	case len(parts) == 1:
		message.AppendHeader(newHeader("Content-Type", parts[0].Type))
		body.WriteString(parts[0].Body)
	case len(parts) > 1:
		// None of these calls can fail: the boundary is valid, and a buffer accepts every write.
		writer := multipart.NewWriter(&body)
		_ = writer.SetBoundary(rand.Text())
		for _, part := range parts {
			content, _ := writer.CreatePart(textproto.MIMEHeader{"Content-Type": {part.Type}})
			_, _ = io.WriteString(content, part.Body)
		}
		_ = writer.Close()
		message.AppendHeader(newHeader("Content-Type", "multipart/mixed;boundary="+writer.Boundary()))
	}
	message.SetBody(body.Bytes())
}

// bodiesByType returns a message's body, or the parts of a multipart body, by media type.
func bodiesByType(message sip.Message) (map[string]string, error) {
	entity := sipmsg.Message{
		Headers: []sipmsg.Header{{Name: "Content-Type", Value: headerValue(message, "Content-Type")}},
		Body:    string(message.Body()),
	}
	parts, err := entity.Parts()
	bodies := map[string]string{}
	for _, part := range parts {
		bodies[part.Type] = part.Body
	}
	return bodies, err
}
