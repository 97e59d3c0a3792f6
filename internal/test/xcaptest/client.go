// Package xcaptest has helpers for the tests of XCAP servers. A Client sends requests to a handler. A DOM is a parsed
// document, to which a test can apply the patches of an xcap-diff report.
//
// It reads XML with encoding/xml and shares no code with the server, so that a
// fault of the server cannot hide behind the same fault here.
package xcaptest

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
)

// The media types of nodes.
const (
	ElementType   = "application/xcap-el+xml"
	AttributeType = "application/xcap-att+xml"
)

// Client sends requests straight to a handler.
type Client struct {
	T       testing.TB
	Handler http.Handler
	Root    string // the path that URIs are relative to, with its last slash
	Header  http.Header
}

// With returns a client that also sends a header.
func (c Client) With(name, value string) Client {
	if c.Header = c.Header.Clone(); c.Header == nil {
		c.Header = http.Header{}
	}
	c.Header.Set(name, value)
	return c
}

// Node returns the URI of a node. The selector is not yet escaped, and may end in a query.
func Node(document, selector string) string {
	steps, query, hasQuery := strings.Cut(selector, "?")
	uri := document + "/~~/" + strings.ReplaceAll(url.PathEscape(steps), "%2F", "/")
	if hasQuery {
		uri += "?" + query
	}
	return uri
}

// Request builds a request without sending it.
func (c Client) Request(method, uri, contentType, body string) *http.Request {
	request := httptest.NewRequest(method, c.Root+uri, strings.NewReader(body))
	for name, values := range c.Header {
		request.Header[name] = values
	}
	request.Header.Set("Content-Type", contentType)
	return request
}

// Do sends a request.
func (c Client) Do(method, uri, contentType, body string) Response {
	recorder := httptest.NewRecorder()
	c.Handler.ServeHTTP(recorder, c.Request(method, uri, contentType, body))
	return Response{c.T, method + " " + uri, recorder.Code, recorder.Header(), recorder.Body.String()}
}

// Get sends a GET.
func (c Client) Get(uri string) Response { return c.Do(http.MethodGet, uri, "", "") }

// Put sends a PUT.
func (c Client) Put(uri, contentType, body string) Response {
	return c.Do(http.MethodPut, uri, contentType, body)
}

// Delete sends a DELETE.
func (c Client) Delete(uri string) Response { return c.Do(http.MethodDelete, uri, "", "") }

// Response is a recorded response, with methods that check it.
type Response struct {
	t       testing.TB
	request string
	Status  int
	Header  http.Header
	Body    string
}

// ETag returns the entity tag as an xcap-diff document writes it.
func (r Response) ETag() string { return strings.Trim(r.Header.Get("ETag"), `"`) }

// Want fails the test unless the response has the status, and each text in its body.
func (r Response) Want(status int, texts ...string) Response {
	r.t.Helper()
	if r.Status != status {
		r.t.Errorf("%.300s: status %d, want %d\n%.2000s", r.request, r.Status, status, r.Body)
		return r
	}
	for _, text := range texts {
		if !strings.Contains(r.Body, text) {
			r.t.Errorf("%.300s: the body lacks %q\n%.2000s", r.request, text, r.Body)
		}
	}
	return r
}

// Is fails the test unless the response is a 200 with exactly that body.
func (r Response) Is(body string) Response {
	r.t.Helper()
	if r.Want(http.StatusOK); r.Status == http.StatusOK && r.Body != body {
		r.t.Errorf("%.300s gave\n%.4000s\nwant\n%.4000s", r.request, r.Body, body)
	}
	return r
}

// Conflict fails the test unless the response is that xcap-error, with the texts.
func (r Response) Conflict(condition string, texts ...string) Response {
	r.t.Helper()
	return r.Want(http.StatusConflict, append(texts, "<"+condition+" ")...)
}
