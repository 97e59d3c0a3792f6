package xcap

import (
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"strings"
	"sync"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

// maxPresize bounds the buffer that is allocated from Content-Length before the body arrives,
// because no budget counts that memory.
const maxPresize = 32 << 10

var copyBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// readBody reads a body that must have one of the media types.
func (x *serverRequest[C]) readBody(types []string, limit int) (string, error) {
	header := x.r.Header.Get("Content-Type")
	mediaType, params, _ := mime.ParseMediaType(header)
	if !slices.ContainsFunc(types, func(t string) bool { return strings.EqualFold(t, mediaType) }) {
		return "", Refuse(http.StatusUnsupportedMediaType, "the Content-Type must be %s, not %.100q", types[0], header)
	}
	if coding := x.r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return "", Refuse(http.StatusUnsupportedMediaType,
			"the Content-Encoding %.40q is not supported; send the body as it is", coding)
	}
	charset := strings.ToLower(params["charset"])
	if !slices.Contains([]string{"", "utf-8", "utf8", "us-ascii"}, charset) {
		return "", Conflict(Condition(selector.NotUTF8),
			"the Content-Type declares the encoding %.40s; send UTF-8", params["charset"])
	}
	if x.r.ContentLength > int64(limit) {
		return "", tooLarge(xmltree.TooLarge(limit))
	}
	var body strings.Builder
	body.Grow(int(min(max(x.r.ContentLength, 0), maxPresize)))
	buffer := copyBuffers.Get().(*[32 << 10]byte)
	defer copyBuffers.Put(buffer)
	_, err := io.CopyBuffer(&body, http.MaxBytesReader(x.w, x.r.Body, int64(limit)), buffer[:])
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return "", tooLarge(xmltree.TooLarge(limit))
	} else if err != nil {
		return "", Refuse(http.StatusBadRequest, "the body was cut short: %v", err)
	}
	return body.String(), checkSize(body.String(), limit)
}

func tooLarge(cause error) error {
	return Refuse(http.StatusRequestEntityTooLarge, "%v", cause)
}

func checkSize(source string, limit int) error {
	if err := xmltree.CheckSize(source, limit); err != nil {
		return tooLarge(err)
	}
	return nil
}

func (x *serverRequest[C]) readPost() (*xmltree.Document, error) {
	body, err := x.readBody([]string{x.usage.PostType}, xmltree.MaxPost)
	if err != nil {
		return nil, err
	}
	return xmltree.Parse(body)
}

func (s *Server[C]) post(x *serverRequest[C]) error {
	tree, err := x.readPost()
	if err != nil {
		return err
	}
	answer, err := x.usage.Post(x.who, x.path, tree)
	if err != nil {
		return err
	}
	if answer == nil {
		return noDocument(x.path)
	}
	s.warn(x, answer.Warnings)
	x.setETag(answer.ETag)
	x.reply(http.StatusOK, answer.Type, s.views.text(&answer.Document))
	return nil
}
