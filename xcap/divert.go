package xcap

import (
	"cmp"
	"net/http"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// Request is an authenticated request for a document or a node, as Usage.Divert sees it.
type Request struct {
	HTTP *http.Request
	Path Path
	// Node is the node selector with its escapes, or empty. NodeErr says what is wrong with it.
	Node    string
	NodeErr error
	// ReadPost parses a body of the usage's PostType. A Divert that calls it must answer the request.
	ReadPost func() (*xmltree.Document, error)
}

// Response is the successful result of a diverted request. Body has the media type of the requested resource.
type Response struct {
	Status     int
	ETag, Body string
}

// divert reports whether the usage has dealt with the request.
func (x *serverRequest[C]) divert(asked resource[C], relative string, nodeErr error) (bool, error) {
	if asked.usage == nil || asked.usage.Divert == nil || asked.path.Name == "" {
		return false, nil
	}
	x.resource = asked
	_, node, _ := cutNodeSelector(relative)
	response, err := x.usage.Divert(x.who, Request{
		HTTP: x.r, Path: x.path, Node: node, NodeErr: nodeErr, ReadPost: x.readPost,
	})
	if response == nil {
		return err != nil, err
	}
	if response.ETag != "" {
		x.setETag(response.ETag)
	}
	if response.Body == "" {
		x.w.WriteHeader(response.Status)
	} else {
		x.reply(response.Status, x.types()[0], response.Body)
	}
	return true, nil
}

// ListOf builds the body of a SUBSCRIBE to one document.
func ListOf(at Path) string {
	doc, root := newDocument("resource-lists", ResourceListsNS)
	root.CreateElement("list").CreateElement("entry").CreateAttr("uri", at.String())
	return serialize(doc)
}

// Foreign makes a Document from another server's response. It sets View from the content, because
// that server's entity tags might collide with ours, or be shared between its views.
func Foreign(etag, body string) Document {
	hash := Fixed(body).ETag
	return Document{ETag: cmp.Or(etag, hash), Body: body, View: "foreign " + hash}
}

// ETagOf returns the entity tag of a response, without its quotes.
func ETagOf(header http.Header) string {
	return strings.Trim(strings.TrimPrefix(header.Get("Etag"), "W/"), `"`)
}
