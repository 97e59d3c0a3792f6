// Package access identifies the sender of a request to the GMS (TS 24.482 A.2.3).
//
// A Caller is that identity, with its scopes. It comes from an access token, from HTTP Digest,
// from an identity that a trusted network asserts, or from a configured peer. Control holds the
// settings for those methods. What a Caller may do with one document is decided by that
// document's application usage.
package access

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/xcap"
)

// Caller is the sender of an HTTP or SIP request. It is stored with a subscription. The zero value
// is an unauthenticated sender.
type Caller struct {
	// IDs is empty for a service in which the caller has no ID.
	IDs   [service.Count]ident.User `cbor:"1,keyasint"`
	Admin bool                      `cbor:"2,keyasint,omitempty"`
	// Groups and Configs hold the services for which it has the group management scope and the
	// configuration management scope.
	Groups  [service.Count]bool `cbor:"3,keyasint"`
	Configs [service.Count]bool `cbor:"4,keyasint"`
	// Peer is the identity that a peer has asserted: its own, or that of a partner's user.
	Peer ident.URI `cbor:"5,keyasint,omitempty"`

	peer  *peering.Peer // the configured peer that Peer belongs to now
	byTLS bool
}

// AllServices is the set of all MC services.
var AllServices = [service.Count]bool{true, true, true}

// FromClaims returns the bearer of a verified access token.
func FromClaims(claims *token.Claims) *Caller {
	c := &Caller{IDs: claims.Users, Admin: claims.Admin}
	for _, svc := range service.All {
		c.Groups[svc] = claims.Opens(token.GroupManagement, svc)
		c.Configs[svc] = claims.Opens(token.ConfigManagement, svc)
	}
	return c
}

// FromIdentity returns a caller whose identity was proved without a token. It has all scopes.
func FromIdentity(uri ident.URI) *Caller {
	c := &Caller{}
	for _, svc := range service.All {
		c.IDs[svc], c.Groups[svc], c.Configs[svc] = ident.User(uri), true, true
	}
	return c
}

// ID returns the first of the caller's IDs.
func (c *Caller) ID() ident.User {
	for _, id := range c.IDs {
		if id != "" {
			return id
		}
	}
	return ""
}

func (c *Caller) String() string { return cmp.Or(string(c.ID()), string(c.Peer)) }

// Is reports whether the XUI is one of the caller's IDs.
func (c *Caller) Is(xui string) bool {
	return xui != "" && slices.Contains(c.IDs[:], ident.User(xui))
}

// ByTLS reports whether the request came by HTTPS.
func (c *Caller) ByTLS() bool { return c.byTLS }

// Among reports whether one of the caller's IDs is in the list. An ID that a peer asserts does not
// count.
func (c *Caller) Among(uris []ident.URI) bool {
	return c.Peer == "" && slices.ContainsFunc(uris, func(uri ident.URI) bool { return c.Is(string(uri)) })
}

// NeedsScope refuses a caller that has the scope for none of the services.
func (c *Caller) NeedsScope(purpose token.Purpose, services ...service.ID) error {
	if peer := c.Partner(); peer != nil {
		return Forbid("%s may read the groups that permit it, and do nothing else", peer)
	}
	opened := &c.Groups
	if purpose == token.ConfigManagement {
		opened = &c.Configs
	}
	if c.Admin || slices.ContainsFunc(services, func(svc service.ID) bool { return opened[svc] }) {
		return nil
	}
	scope := purpose.Scope(services[0])
	refusal := Forbid("the access token lacks the scope %s, or an ID for that service", scope)
	refusal.Header = bearerChallenge(fmt.Sprintf(`error="insufficient_scope", scope=%q`, scope))
	return refusal
}

// NeedsGroupScope refuses a caller that has the group management scope for no service.
func (c *Caller) NeedsGroupScope() error {
	return c.NeedsScope(token.GroupManagement, service.All[:]...)
}

// Forbid returns a 403 refusal.
func Forbid(format string, args ...any) *xcap.Error {
	return xcap.Refuse(http.StatusForbidden, format, args...)
}

func bearerChallenge(parameters string) http.Header {
	return http.Header{"Www-Authenticate": {"Bearer " + parameters}}
}

// Partner returns the partner system that sent the request, for itself or for a user, or nil.
func (c *Caller) Partner() *peering.Peer {
	if c.peer == nil || c.peer.Role != peering.Partner {
		return nil
	}
	return c.peer
}
