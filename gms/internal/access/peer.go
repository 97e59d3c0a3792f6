package access

import (
	"net/http"
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/xcap"
)

// FromPeer returns an authenticated peer, under the identities that it has asserted. A peer's
// server has no IDs, so it owns nothing and is not a member. A partner's user has one ID, or one
// for each service.
func FromPeer(peer *peering.Peer, asserted ...ident.URI) *Caller {
	c := &Caller{Peer: asserted[0], peer: peer, Groups: AllServices}
	if peer.Role != peering.Partner {
		c.Configs = AllServices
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

// authenticatePeer returns the caller of a request from a peer. It returns neither caller nor
// refusal if the request must be authenticated as a user's, as when a partner's user connects
// directly.
func (c *Control) authenticatePeer(r *http.Request) (*Caller, *xcap.Error) {
	peers := c.Peers
	if len(peers.All()) == 0 {
		return nil, nil
	}
	proof, asserted := peering.ProofIn(r), assertedURIs(r.Header.Get(peering.AssertedIdentityHeader))
	hasCredentials := r.Header.Get("Authorization") != ""
	if len(asserted) > 0 {
		switch peer := peers.Named(asserted[0]); {
		case peer == nil:
		case peer.Admits(proof):
			return checkAsserted(peer, asserted)
		case !hasCredentials && (peer.HasPSI(asserted[0]) || !c.trusts(r.RemoteAddr)):
			return nil, Forbid("%s is asserted, but %s", asserted[0], peer.Demand())
		}
	}
	certified := slices.IndexFunc(peers.All(), func(peer *peering.Peer) bool {
		return peer.SIP.Secure() && peer.Admits(proof)
	})
	if certified < 0 || hasCredentials {
		return nil, nil
	}
	peer := peers.All()[certified]
	switch {
	case len(asserted) > 0:
		return nil, RefuseAssertion(peer, asserted[0])
	case peer.Role == peering.Partner:
		return FromPeer(peer, peer.PSI.GMS), nil
	}
	return FromPeer(peer, peer.PSI.Services[service.MCPTT]), nil
}

func checkAsserted(peer *peering.Peer, asserted []ident.URI) (*Caller, *xcap.Error) {
	for _, uri := range asserted {
		if !peer.HasPSI(uri) && !peer.SpeaksFor(ident.User(uri)) {
			return nil, RefuseAssertion(peer, uri)
		}
	}
	return FromPeer(peer, asserted...), nil
}

// RefuseAssertion refuses an identity that the peer may not assert.
func RefuseAssertion(peer *peering.Peer, uri ident.URI) *xcap.Error {
	if peer.Role != peering.Partner {
		return Forbid("%s must assert one of its PSIs, not %s", peer, uri)
	}
	return Forbid("%s may speak only for users of its own domain, not for %s", peer, uri)
}

// assertedURIs parses a list of quoted identities (TS 24.109), or an unquoted one. It stops at the
// first that is malformed.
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
