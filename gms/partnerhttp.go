package gms

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/peering"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
	"mcxd/xcap"
)

const (
	// answerTimeout is how long a partner has to begin its response, and bodyTimeout to end it.
	answerTimeout = 3 * time.Second
	bodyTimeout   = 30 * time.Second
	// maxMemberless bounds a partner's document that has no members.
	maxMemberless = 1 << 20
	maxReason     = 400
)

// partnerRequest is an XCAP request about a partner's group. It goes to the
// root in the settings.
type partnerRequest struct {
	method string
	group  ident.Group
	node   string // an escaped node selector, with any query
	// as is the asserted identity, if that is not this GMS's own.
	as     string
	header http.Header
	gmop   string
	limit  int // of the response, if that is not maxMemberless
}

// ownerOf gives the partner system that a group ID belongs to, or nil.
func (s *Server) ownerOf(id ident.Group) *peering.Peer { return s.config.Peers.Partner(id.Domain()) }

// isForeign reports whether a group ID is another system's, be that a partner or not.
func (s *Server) isForeign(id ident.Group) bool {
	host, domain := id.Domain(), s.config.System.Domain
	return host != "" && host != domain && (!strings.HasSuffix(host, "."+domain) || s.ownerOf(id) != nil)
}

func quoted(id ident.URI) string { return `"` + string(id) + `"` }

func unlessUnchanged(etag string) http.Header {
	if etag == "" {
		return nil
	}
	return http.Header{"If-None-Match": {`"` + etag + `"`}}
}

// ask gives a 2xx or a 304. The error is an *xcap.Error: the partner's own 4xx,
// or else 502 or 504, after which it may or may not have acted.
func (s *Server) ask(ctx context.Context, q partnerRequest) (*xcap.Response, error) {
	peer := s.ownerOf(q.group)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	patience := time.AfterFunc(answerTimeout, cancel)
	defer patience.Stop()
	failed := func(err error) (*xcap.Response, error) {
		if ctx.Err() != nil {
			return nil, xcap.Refuse(http.StatusGatewayTimeout, "the GMS of %s did not answer in time; try again later", peer)
		}
		if failure, ok := errors.AsType[*url.Error](err); ok {
			err = failure.Err
		}
		return nil, xcap.Refuse(http.StatusBadGateway, "the GMS of %s cannot be reached: %v", peer, err)
	}
	request, err := s.requestTo(ctx, peer, q)
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "the URI cannot be forwarded: %v", err)
	}
	response, err := s.config.Peers.HTTP().Do(request)
	if err != nil {
		return failed(err)
	}
	defer func() { _ = response.Body.Close() }()
	patience.Reset(bodyTimeout)
	limit := cmp.Or(q.limit, maxMemberless)
	var body strings.Builder
	if _, err := io.Copy(&body, io.LimitReader(response.Body, int64(limit)+1)); err != nil {
		return failed(err)
	}
	if body.Len() > limit {
		return nil, xcap.Refuse(http.StatusBadGateway, "the GMS of %s sent more than the limit of %d bytes", peer, limit)
	}
	return outcome(peer, response, body.String())
}

func (s *Server) requestTo(ctx context.Context, peer *peering.Peer, q partnerRequest) (*http.Request, error) {
	uri := peer.XCAP.String() + "/" + pathByID(document.GroupAUID, q.group).String()
	if q.node != "" {
		uri += "/~~/" + q.node
	}
	request, err := http.NewRequestWithContext(ctx, q.method, uri, strings.NewReader(q.gmop))
	if err != nil {
		return nil, err
	}
	maps.Copy(request.Header, q.header)
	request.Header[assertedIdentity] = []string{cmp.Or(q.as, quoted(s.config.System.GMS))}
	if q.gmop != "" {
		request.Header.Set("Content-Type", gmopType)
	}
	return request, nil
}

func outcome(peer *peering.Peer, response *http.Response, body string) (*xcap.Response, error) {
	status := response.StatusCode
	if status/100 == 2 || status == http.StatusNotModified {
		return &xcap.Response{Status: status, ETag: xcap.ETagOf(response.Header), Body: body}, nil
	}
	refusal := xcap.Refuse(status, "%s answered %d", peer, status)
	// A client would take a 401 for a verdict on its own token, and the other two are no verdict.
	if status/100 != 4 || status == http.StatusUnauthorized || status == http.StatusRequestTimeout || status == http.StatusTooManyRequests {
		refusal.Status = http.StatusBadGateway
	}
	if strings.HasPrefix(response.Header.Get("Content-Type"), "text/plain") && body != "" {
		refusal.Reason += ": " + strings.Join(strings.Fields(strings.ToValidUTF8(body[:min(len(body), maxReason)], "")), " ")
	}
	return nil, refusal
}

// statusOf gives the status of a refusal, or 0.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*xcap.Error](err); ok {
		return refusal.Status
	}
	return 0
}

// refused reports whether the partner has answered that it will not.
func refused(err error) bool { return statusOf(err)/100 == 4 }

// partnersGroup gives the meaning of a partner's document, or nil if it is not a valid one of that group.
func (s *Server) partnersGroup(id ident.Group, body string) *policy.Group {
	doc, err := xmltree.Parse(body)
	if err != nil || doc.Root.Name != groupRoot || schemas.Validate(doc) != nil {
		return nil
	}
	group, err := document.ReadGroup(doc, s.reading(true))
	if err != nil || group.ID != id {
		return nil
	}
	return group
}
