package gms

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/xcap"
)

// caller is who asks, by HTTP or by SIP. It is stored with a subscription. The
// zero value has given no credentials.
type caller struct {
	// IDs is empty for a service in which the caller has no ID.
	IDs   [service.Count]ident.User `cbor:"1,keyasint"`
	Admin bool                      `cbor:"2,keyasint,omitempty"`
	// The services for which it has the group and the configuration management scope.
	Groups  [service.Count]bool `cbor:"3,keyasint"`
	Configs [service.Count]bool `cbor:"4,keyasint"`
	// Peer is the identity that a peer has asserted: its own, or that of a partner's user.
	Peer ident.URI `cbor:"5,keyasint,omitempty"`

	peer  *peering.Peer // what today's settings make of Peer
	byTLS bool          // it asks by HTTPS
}

func bearerOf(claims *token.Claims) *caller {
	c := &caller{IDs: claims.Users, Admin: claims.Admin}
	for _, svc := range service.All {
		c.Groups[svc] = claims.Opens(token.GroupManagement, svc)
		c.Configs[svc] = claims.Opens(token.ConfigManagement, svc)
	}
	return c
}

// identified makes a caller of an identity that was proved without a token.
func identified(uri ident.URI) *caller {
	c := &caller{}
	for _, svc := range service.All {
		c.IDs[svc], c.Groups[svc], c.Configs[svc] = ident.User(uri), true, true
	}
	return c
}

// id gives the first of the caller's IDs.
func (c *caller) id() ident.User {
	for _, id := range c.IDs {
		if id != "" {
			return id
		}
	}
	return ""
}

func (c *caller) String() string { return cmp.Or(string(c.id()), string(c.Peer)) }

func (c *caller) is(xui string) bool { return xui != "" && slices.Contains(c.IDs[:], ident.User(xui)) }

func (c *caller) among(uris []ident.URI) bool {
	return c.Peer == "" && slices.ContainsFunc(uris, func(uri ident.URI) bool { return c.is(string(uri)) })
}

// readsAll reports whether the caller may read every document whole.
func (s *Server) readsAll(who *caller) bool {
	return who.Admin || who.among(s.config.Servers) || who.peer != nil && who.peer.Role == peering.MCServer
}

// needs refuses a caller who has the scope for none of the services.
func (c *caller) needs(purpose token.Purpose, services ...service.ID) error {
	if peer := c.partner(); peer != nil {
		return forbid("%s may read the groups that permit it, and do nothing else", peer)
	}
	opened := &c.Groups
	if purpose == token.ConfigManagement {
		opened = &c.Configs
	}
	if c.Admin || slices.ContainsFunc(services, func(svc service.ID) bool { return opened[svc] }) {
		return nil
	}
	scope := purpose.Scope(services[0])
	refusal := forbid("the access token lacks the scope %s, or an ID for that service", scope)
	refusal.Header = challenge(fmt.Sprintf(`error="insufficient_scope", scope=%q`, scope))
	return refusal
}

func forbid(format string, args ...any) *xcap.Error {
	return xcap.Refuse(http.StatusForbidden, format, args...)
}

func challenge(parameters string) http.Header {
	return http.Header{"Www-Authenticate": {"Bearer " + parameters}}
}

// authenticate follows TS 24.482 A.2.3. A UE reads its initial configuration
// before it can log in, so that alone needs no credentials.
func (s *Server) authenticate(r *http.Request, at xcap.Path) (*caller, error) {
	who, refusal := s.peerOf(r)
	if who == nil && refusal == nil {
		who, refusal = s.callerOf(r)
		if refusal != nil && refusal.Status == http.StatusForbidden && s.config.Digest != nil {
			who, refusal = s.digestCaller(r)
		}
	}
	if refusal != nil {
		if r.Method != http.MethodGet && r.Method != http.MethodHead || at.AUID != document.InitialConfigUsage().AUID {
			return nil, refusal
		}
		who = &caller{}
	}
	who.byTLS = r.TLS != nil
	return who, nil
}

const sendToken = "send Authorization: Bearer with an access token, such as mcxd token prints"

// callerOf refuses with 403 a request that has no credentials that count.
func (s *Server) callerOf(r *http.Request) (*caller, *xcap.Error) {
	if raw, ok := sipbody.Bearer(r.Header.Get("Authorization")); ok {
		claims, err := s.config.Verifier.Verify(raw)
		if err != nil {
			return nil, &xcap.Error{Status: http.StatusUnauthorized, Reason: err.Error(), Header: challenge(`error="invalid_token"`)}
		}
		return bearerOf(claims), nil
	}
	asserted := r.Header.Get(assertedIdentity)
	if asserted == "" {
		return nil, forbid("the request has no access token; " + sendToken)
	}
	if !s.trusts(r.RemoteAddr) {
		return nil, forbid("X-3GPP-Asserted-Identity counts only from a --trust address, or from a partner for its own users; " + sendToken)
	}
	uri, err := ident.ParseURI(firstIdentity(asserted))
	if err != nil {
		return nil, xcap.Refuse(http.StatusBadRequest, "X-3GPP-Asserted-Identity: %v", err)
	}
	return identified(uri), nil
}

// firstIdentity reads a list of quoted identities (TS 24.109), or a bare one.
func firstIdentity(header string) string {
	if rest, quoted := strings.CutPrefix(header, `"`); quoted {
		header, _, _ = strings.Cut(rest, `"`)
	}
	return strings.Trim(header, "<>")
}

func (s *Server) trusts(remote string) bool {
	from, err := netip.ParseAddrPort(remote)
	return err == nil && slices.ContainsFunc(s.config.Trust, func(network netip.Prefix) bool {
		return network.Contains(from.Addr().Unmap().WithZone(""))
	})
}
