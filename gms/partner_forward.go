package gms

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// divert handles the requests that cross between systems: a partner's request for the
// <on-network-regrouped> element of a local group, and a local user's request for a partner's
// group.
func (g *groups) divert(who *access.Caller, r xcap.Request) (*xcap.Response, error) {
	if !isByID(r.Path) {
		return nil, nil
	}
	s, id, method := g.server, ident.Group(r.Path.Name), r.HTTP.Method
	into := selectedRegroup(r)
	if into != "" && (who.Partner() != nil || who.Admin && method == http.MethodDelete && s.isForeign(into)) {
		return s.partnerRegroups.serve(who, id, into, r)
	}
	if s.ownerOf(id) == nil || who.Partner() != nil {
		return nil, nil
	}
	var own, copied bool
	s.config.Store.View(func(st store.Reader) {
		own, copied = g.table.Get(st, id) != nil, s.partnerRegroups.copyFor(st, who, id) != nil
	})
	reads := method == http.MethodGet || method == http.MethodHead || method == http.MethodPost && r.Node == ""
	switch {
	case own || copied && reads:
		return nil, nil
	case !reads:
		return nil, s.notForwarded(id)
	}
	return s.forward(who, id, r)
}

func (s *Server) notForwarded(id ident.Group) error {
	return access.Forbid("group %s belongs to %s, and only reads are forwarded; change it there", id, s.ownerOf(id))
}

// forward sends a request to the group's own GMS on the user's behalf (TS 24.481 6.2.5). Only the
// node selector and the conditional headers are passed on.
func (s *Server) forward(who *access.Caller, id ident.Group, r xcap.Request) (*xcap.Response, error) {
	as, err := s.identitiesOf(who)
	if err = cmp.Or(err, r.NodeErr); err != nil {
		return nil, err
	}
	q := partnerRequest{
		method: http.MethodGet, group: id, as: peering.Assert(as...), limit: s.maxDocument(),
		header: http.Header{"If-Match": r.HTTP.Header["If-Match"], "If-None-Match": r.HTTP.Header["If-None-Match"]},
	}
	if r.Node != "" {
		if q.node, err = forwardedNode(r.Node, r.HTTP.URL.RawQuery); err != nil {
			return nil, err
		}
	}
	if r.HTTP.Method == http.MethodPost {
		body, err := r.ReadPost()
		if err != nil {
			return nil, err
		}
		if gmopOperation(body, "get-excluding-memberlist") == nil {
			return nil, s.notForwarded(id)
		}
		q.method, q.gmop = http.MethodPost, document.MemberlessRequest()
	}
	return s.requestPartner(r.HTTP.Context(), q)
}

// forwardedNode returns a parsed node selector in canonical escaping. It refuses a dot segment in a
// value, which could lead out of the document at a server that cleans paths.
func forwardedNode(node, query string) (string, error) {
	node, _ = url.PathUnescape(node)
	if slices.Contains(strings.Split(node, "/"), "..") {
		return "", xcap.Refuse(http.StatusBadRequest,
			"a node selector with /../ in a value is not forwarded; read the whole document")
	}
	node = strings.ReplaceAll(url.PathEscape(node), "%2F", "/")
	if query != "" {
		node += "?" + strings.ReplaceAll(query, "#", "%23")
	}
	return node, nil
}

// identitiesOf returns the IDs to assert to a partner for a caller: one, or one for each service.
// For a caller who may read every local document, the GMS asserts its own PSI.
func (s *Server) identitiesOf(who *access.Caller) ([]ident.URI, error) {
	system := &s.config.System
	if err := who.NeedsGroupScope(); err != nil {
		return nil, err
	}
	if s.access.ReadsAll(who) {
		return []ident.URI{system.GMS}, nil
	}
	var ids [service.Count]ident.URI
	for _, svc := range service.All {
		if id := ident.URI(who.IDs[svc]); who.Groups[svc] && id.Domain() == system.Domain && !s.isPSI(id) {
			ids[svc] = id
		}
	}
	first := cmp.Or(ids[:]...)
	if first == "" {
		return nil, access.Forbid("%s is not a user of %s, so this GMS cannot speak for it to a partner",
			who, system.Domain)
	}
	for svc := range ids {
		ids[svc] = cmp.Or(ids[svc], first)
	}
	if !slices.ContainsFunc(ids[:], func(id ident.URI) bool { return id != first }) {
		return ids[:1], nil
	}
	return ids[:], nil
}

// readForeign returns this system's copy of a partner's group document, if it has one.
func (g *groups) readForeign(r store.Reader, who *access.Caller, at xcap.Path) (*xcap.Document, error) {
	s, id := g.server, ident.Group(at.Name)
	switch {
	case !isByID(at) || !s.isForeign(id):
		return nil, nil
	case s.ownerOf(id) == nil:
		return nil, xcap.Refuse(http.StatusNotFound,
			"there is no document %s: %s is neither this system's domain nor a partner's", at, id.Domain())
	}
	if doc := s.partnerRegroups.copyFor(r, who, id); doc != nil {
		return doc, nil
	}
	return s.partnerCache.read(who, id)
}
