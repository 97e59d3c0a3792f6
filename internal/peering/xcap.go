package peering

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
)

// AssertedIdentityHeader names the identity on whose behalf an HTTP request is sent (TS 24.109).
const AssertedIdentityHeader = "X-3GPP-Asserted-Identity"

// Assertion is a value of AssertedIdentityHeader.
type Assertion string

// Assert returns the assertion of the identities, as a list of quoted URIs.
func Assert(ids ...ident.URI) Assertion {
	list := make([]string, len(ids))
	for i, id := range ids {
		list[i] = `"` + string(id) + `"`
	}
	return Assertion(strings.Join(list, ", "))
}

// XCAPRequest is a request to a peer's XCAP server.
type XCAPRequest struct {
	Method string
	// Path is below the peer's XCAP root, and escaped. It may have a node selector and a query.
	Path              string
	As                Assertion
	Header            http.Header
	ContentType, Body string
	// MaxResponse bounds the response body, in bytes.
	MaxResponse int
	// HeaderTimeout bounds the wait for the response's header, and BodyTimeout the further wait
	// for its body. Zero leaves that wait to the context.
	HeaderTimeout, BodyTimeout time.Duration
}

// XCAPResponse is a peer's complete response, with any status.
type XCAPResponse struct {
	Status int
	Header http.Header
	Body   string
}

// Transient reports whether the status says that the same request may succeed later.
func (r *XCAPResponse) Transient() bool {
	return r.Status >= http.StatusInternalServerError ||
		r.Status == http.StatusRequestTimeout || r.Status == http.StatusTooManyRequests
}

func (r *XCAPResponse) result(method string) Result {
	result, value := Result{Method: method, Status: r.Status}, r.Header.Get("Retry-After")
	if seconds, err := sipmsg.ParseSeconds(value); err == nil {
		result.RetryAfter = time.Duration(seconds) * time.Second
	} else if at, err := http.ParseTime(value); err == nil {
		result.RetryAfter = time.Until(at)
	}
	return result
}

// XCAPFailure classifies an XCAPError.
type XCAPFailure uint8

// The failures. After any but BadPath, the peer may or may not have acted on the request.
const (
	BadPath     XCAPFailure = iota + 1 // the path does not make a URI, so nothing was sent
	Unreachable                        // the connection failed, the response was stale, or a Retry-After runs
	TimedOut                           // a timeout passed, or the context ended
	TooLarge                           // the body exceeds MaxResponse
)

// XCAPError says why there is no XCAPResponse.
type XCAPError struct {
	Failure XCAPFailure
	Cause   error
}

func (e *XCAPError) Error() string { return e.Cause.Error() }

// XCAP sends a request to the XCAP root that the settings give for the peer.
func (p *Peers) XCAP(ctx context.Context, peer *Peer, q XCAPRequest) (*XCAPResponse, *XCAPError) {
	link := p.xcap[peer]
	if err := link.Await(ctx); err != nil {
		return nil, transportError(ctx, err)
	}
	response, err := p.sendXCAP(ctx, peer, q)
	if err == nil { // a silent server is left to the probes, since the caller's own deadline may be the cause
		link.Note(response.result(q.Method))
	}
	return response, err
}

func (p *Peers) sendXCAP(ctx context.Context, peer *Peer, q XCAPRequest) (*XCAPResponse, *XCAPError) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, q.Method, peer.XCAP.String()+"/"+q.Path, strings.NewReader(q.Body))
	if err != nil {
		return nil, &XCAPError{BadPath, err}
	}
	maps.Copy(request.Header, q.Header)
	request.Header[AssertedIdentityHeader] = []string{string(q.As)} // Set would change the name's case
	if q.Body != "" {
		request.Header.Set("Content-Type", q.ContentType)
	}
	stop := callAfter(q.HeaderTimeout, cancel)
	response, err := p.client.Do(request)
	if stop(); err != nil {
		return nil, transportError(ctx, err)
	}
	defer func() { _ = response.Body.Close() }()
	defer callAfter(q.BodyTimeout, cancel)()
	var body strings.Builder
	if _, err := io.Copy(&body, io.LimitReader(response.Body, int64(q.MaxResponse)+1)); err != nil {
		return nil, transportError(ctx, err)
	}
	if body.Len() > q.MaxResponse {
		return nil, &XCAPError{TooLarge, fmt.Errorf("the response has more than %d bytes", q.MaxResponse)}
	}
	return &XCAPResponse{response.StatusCode, response.Header, body.String()}, nil
}

// callAfter calls f after the timeout, unless that is zero or stop is called first.
func callAfter(timeout time.Duration, f func()) (stop func()) {
	if timeout == 0 {
		return func() {}
	}
	timer := time.AfterFunc(timeout, f)
	return func() { timer.Stop() }
}

// transportError leaves out the URI that net/http adds, since the reason may reach a client.
func transportError(ctx context.Context, err error) *XCAPError {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	if ctx.Err() != nil {
		return &XCAPError{TimedOut, err}
	}
	return &XCAPError{Unreachable, err}
}
