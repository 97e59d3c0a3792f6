package gms

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/xcap"
)

const assertedIdentity = "X-3GPP-Asserted-Identity"

// peerCaller makes a caller of an authenticated peer, under the identities that
// it has asserted. A server has no IDs, so it owns nothing and is no member. A
// partner's user has one ID, or one for each service.
func peerCaller(peer *peering.Peer, asserted ...ident.URI) *caller {
	c := &caller{Peer: asserted[0], peer: peer, Groups: everyService}
	if peer.Role != peering.Partner {
		c.Configs = everyService
	}
	if !peer.HasPSI(c.Peer) {
		for _, svc := range service.All {
			if c.IDs[svc] = ident.User(c.Peer); len(asserted) == service.Count {
				c.IDs[svc] = ident.User(asserted[svc])
			}
		}
	}
	return c
}

// partner gives the partner system that asks, for itself or for a user, or nil.
func (c *caller) partner() *peering.Peer {
	if c.peer == nil || c.peer.Role != peering.Partner {
		return nil
	}
	return c.peer
}

// peerOf gives the caller of a request that a peer has sent. It gives neither
// caller nor refusal if the request is to be judged as a user's, as that of a
// visitor from a partner's domain is.
func (s *Server) peerOf(r *http.Request) (*caller, *xcap.Error) {
	peers := s.config.Peers
	if len(peers.All()) == 0 {
		return nil, nil
	}
	proof, asserted := peering.ProofIn(r), assertedURIs(r.Header.Get(assertedIdentity))
	hasCredentials := r.Header.Get("Authorization") != ""
	if len(asserted) > 0 {
		switch peer := peers.Named(asserted[0]); {
		case peer == nil:
		case peer.Admits(proof):
			return speakingFor(peer, asserted)
		case !hasCredentials && (peer.HasPSI(asserted[0]) || !s.trusts(r.RemoteAddr)):
			return nil, forbid("%s is asserted, but %s", asserted[0], peer.Demand())
		}
	}
	certified := slices.IndexFunc(peers.All(), func(peer *peering.Peer) bool { return peer.SIP.Secure() && peer.Admits(proof) })
	if certified < 0 || hasCredentials {
		return nil, nil
	}
	peer := peers.All()[certified]
	switch {
	case len(asserted) > 0:
		return nil, speaksOnlyForItsOwn(peer, asserted[0])
	case peer.Role == peering.Partner:
		return peerCaller(peer, peer.PSI.GMS), nil
	}
	return peerCaller(peer, peer.PSI.Services[service.MCPTT]), nil
}

func speakingFor(peer *peering.Peer, asserted []ident.URI) (*caller, *xcap.Error) {
	for _, uri := range asserted {
		if !peer.HasPSI(uri) && !peer.SpeaksFor(ident.User(uri)) {
			return nil, speaksOnlyForItsOwn(peer, uri)
		}
	}
	return peerCaller(peer, asserted...), nil
}

func speaksOnlyForItsOwn(peer *peering.Peer, uri ident.URI) *xcap.Error {
	if peer.Role != peering.Partner {
		return forbid("%s must assert one of its PSIs, not %s", peer, uri)
	}
	return forbid("%s may speak only for users of its own domain, not for %s", peer, uri)
}

// assertedURIs reads a list of quoted identities (TS 24.109), or a bare one, as
// far as it is well-formed.
func assertedURIs(header string) (uris []ident.URI) {
	for header != "" && len(uris) < service.Count {
		first := firstIdentity(header)
		uri, err := ident.ParseURI(first)
		if err != nil {
			break
		}
		_, header, _ = strings.Cut(header[strings.Index(header, first)+len(first):], ",")
		uris, header = append(uris, uri), strings.TrimSpace(header)
	}
	return uris
}

// sharedWith gives a group with only the services in which it permits all of
// those other systems. It refuses one that has none left.
func sharedWith(group *policy.Group, domains ...string) (*policy.Group, error) {
	if len(domains) == 0 {
		return group, nil
	}
	shared := *group
	for _, domain := range domains {
		for _, svc := range service.All {
			shared.Services[svc] = shared.PermitsPartner(svc, domain)
		}
		if !slices.Contains(shared.Services[:], true) {
			return nil, forbid("group %s does not permit the partner %s; add that to its <partner-systems>", group.ID, domain)
		}
	}
	return &shared, nil
}

// shutsOut reports whether a temporary group's constituents keep it from a partner that has none of them.
func (g *groups) shutsOut(r store.Reader, group *policy.Group, domain string) (shut bool) {
	for _, id := range group.Constituents {
		if constituent := g.table.Get(r, id); constituent != nil {
			_, err := sharedWith(constituent.policy, domain)
			shut = shut || err != nil
		} else if id.Domain() == domain {
			return false
		}
	}
	return shut
}

// readByPartner gives a group as a partner's server sees it, or one of its users.
func (g *groups) readByPartner(r store.Reader, who *caller, at xcap.Path) (*xcap.Document, error) {
	peer := who.partner()
	if !isByID(at) {
		return nil, forbid("%s may read a group only at global/byGroupID/ID", peer)
	}
	record := g.find(r, at)
	if who.id() == "" {
		record = cmp.Or(g.server.formations.draft(r, who, ident.Group(at.Name)), record)
	}
	if record == nil {
		return nil, nil
	}
	shared, err := sharedWith(record.policy, peer.Domain)
	if err != nil {
		return nil, err
	}
	if g.shutsOut(r, record.policy, peer.Domain) {
		return nil, forbid("a constituent of %s does not permit the partner %s", record.policy.ID, peer.Domain)
	}
	doc := &xcap.Document{ETag: record.ETag, Body: record.Body}
	if who.id() != "" && !record.ownedBy(who) {
		user := *who
		for _, svc := range service.All {
			user.Groups[svc] = !record.policy.Services[svc] || shared.Services[svc]
		}
		if doc, err = g.view(r, &user, at, record); err != nil || doc.Render != nil {
			return doc, err
		}
	}
	if !peer.ShareMembers {
		doc.View, doc.Render = "for "+peer.Domain, func() string {
			return record.plan().View(slices.DeleteFunc(slices.Concat(record.members, record.overseers()),
				func(user ident.User) bool { return !peer.SpeaksFor(user) }))
		}
	}
	return doc, nil
}
