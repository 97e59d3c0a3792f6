package gms

import (
	"cmp"
	"context"
	"errors"
	"net/http"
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
	// responseTimeout is how long a partner has to begin its response, and bodyTimeout to end it.
	responseTimeout = 3 * time.Second
	bodyTimeout     = 30 * time.Second
	// maxMemberless bounds a partner's document that has no members.
	maxMemberless = 1 << 20
	maxReason     = 400
)

// partnerRequest is an XCAP request about a partner's group.
type partnerRequest struct {
	method string
	group  ident.Group
	node   string // an escaped node selector, with any query
	// as is the asserted identity, if that is not this GMS's own.
	as     peering.Assertion
	header http.Header
	gmop   string
	limit  int // of the response, if that is not maxMemberless
}

// ownerOf returns the partner system that a group ID belongs to, or nil.
func (s *Server) ownerOf(id ident.Group) *peering.Peer { return s.config.Peers.Partner(id.Domain()) }

// isForeign reports whether a group ID belongs to another system, whether or not that is a partner.
func (s *Server) isForeign(id ident.Group) bool {
	host, domain := id.Domain(), s.config.System.Domain
	return host != "" && host != domain && (!strings.HasSuffix(host, "."+domain) || s.ownerOf(id) != nil)
}

func ifNoneMatch(etag string) http.Header {
	if etag == "" {
		return nil
	}
	return http.Header{"If-None-Match": {`"` + etag + `"`}}
}

// requestPartner sends a request to the GMS that owns the group, and returns a 2xx or a 304. The error
// is an *xcap.Error: the partner's own 4xx, or a 502 or 504, after which it may or may not have acted.
func (s *Server) requestPartner(ctx context.Context, q partnerRequest) (*xcap.Response, error) {
	peer, limit := s.ownerOf(q.group), cmp.Or(q.limit, maxMemberless)
	path := pathByID(document.GroupAUID, q.group).String()
	if q.node != "" {
		path += "/~~/" + q.node
	}
	response, err := s.config.Peers.XCAP(ctx, peer, peering.XCAPRequest{
		Method: q.method, Path: path, As: cmp.Or(q.as, peering.Assert(s.config.System.GMS)),
		Header: q.header, ContentType: gmopType, Body: q.gmop,
		MaxResponse: limit, HeaderTimeout: responseTimeout, BodyTimeout: bodyTimeout,
	})
	switch {
	case err == nil:
		return mapResponse(peer, response)
	case err.Failure == peering.BadPath:
		return nil, xcap.Refuse(http.StatusBadRequest, "the URI cannot be forwarded: %v", err)
	case err.Failure == peering.TimedOut:
		return nil, xcap.Refuse(http.StatusGatewayTimeout,
			"the GMS of %s did not answer in time; try again later", peer)
	case err.Failure == peering.TooLarge:
		return nil, xcap.Refuse(http.StatusBadGateway,
			"the GMS of %s sent more than the limit of %d bytes", peer, limit)
	}
	return nil, xcap.Refuse(http.StatusBadGateway, "the GMS of %s cannot be reached: %v", peer, err)
}

func mapResponse(peer *peering.Peer, response *peering.XCAPResponse) (*xcap.Response, error) {
	status, body := response.Status, response.Body
	if status/100 == 2 || status == http.StatusNotModified {
		return &xcap.Response{Status: status, ETag: xcap.ETagOf(response.Header), Body: body}, nil
	}
	refusal := xcap.Refuse(status, "%s answered %d", peer, status)
	// A client would read a 401 as a refusal of its own token, and a transient status decides
	// nothing.
	if status/100 != 4 || status == http.StatusUnauthorized || response.Transient() {
		refusal.Status = http.StatusBadGateway
	}
	if strings.HasPrefix(response.Header.Get("Content-Type"), "text/plain") && body != "" {
		text := strings.ToValidUTF8(body[:min(len(body), maxReason)], "")
		refusal.Reason += ": " + strings.Join(strings.Fields(text), " ")
	}
	return nil, refusal
}

// statusOf returns the status of a refusal, or 0.
func statusOf(err error) int {
	if refusal, ok := errors.AsType[*xcap.Error](err); ok {
		return refusal.Status
	}
	return 0
}

// refused reports whether the partner has refused the request, and so has certainly not acted on
// it.
func refused(err error) bool { return statusOf(err)/100 == 4 }

// parsePartnerGroup returns the policy in a partner's document, or nil if that is not a valid
// document of the group.
func (s *Server) parsePartnerGroup(id ident.Group, body string) *policy.Group {
	doc, err := xmltree.Parse(body)
	if err != nil || doc.Root.Name != groupRoot || schemas.Validate(doc) != nil {
		return nil
	}
	group, err := document.ReadGroup(doc, s.parser.Options(true))
	if err != nil || group.ID != id {
		return nil
	}
	return group
}
