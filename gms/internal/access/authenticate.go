package access

import (
	"errors"
	"net/http"
	"net/netip"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/lib/networks"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/xcap"
)

// Control authenticates HTTP requests, and knows which identities are privileged.
type Control struct {
	Verifier *token.Verifier
	Peers    *peering.Peers
	// Trust lists the networks whose asserted identities are accepted.
	Trust []netip.Prefix
	// Servers may read every document. KeyServers may read and write group keys.
	Servers, KeyServers []ident.URI
	// Digest is nil unless users may authenticate with a password.
	Digest *Digest
	// Asserted returns the caller whose identities a trusted network has listed. xui may be empty.
	Asserted func(identities []ident.URI, xui string) *Caller
}

// ReadsAll reports whether the caller may read every document whole.
func (c *Control) ReadsAll(who *Caller) bool {
	return who.Admin || who.Among(c.Servers) || who.peer != nil && who.peer.Role == peering.MCServer
}

// IsKeyServer reports whether the caller is one of the KeyServers.
func (c *Control) IsKeyServer(who *Caller) bool { return who.Among(c.KeyServers) }

// Authenticate identifies the sender of an XCAP request (TS 24.482 A.2.3). Only reading the initial
// UE configuration needs no credentials, because a UE reads it before it can log in.
func (c *Control) Authenticate(r *http.Request, at xcap.Path) (*Caller, error) {
	who, refusal := c.authenticatePeer(r)
	if who == nil && refusal == nil {
		who, refusal = c.AuthenticateUser(r, at.XUI)
		if refusal != nil && refusal.Status == http.StatusForbidden && c.Digest != nil {
			who, refusal = c.Digest.authenticate(r)
		}
	}
	if refusal != nil {
		if r.Method != http.MethodGet && r.Method != http.MethodHead || at.AUID != document.InitialConfigUsage().AUID {
			return nil, refusal
		}
		who = &Caller{}
	}
	who.byTLS = r.TLS != nil
	return who, nil
}

const tokenHint = "send Authorization: Bearer with an access token, such as mcxd token prints"

// AuthenticateUser accepts an access token, or an identity that a trusted network asserts. It
// refuses a request that has neither with 403. xui is that of the requested document, if it has one.
func (c *Control) AuthenticateUser(r *http.Request, xui string) (*Caller, *xcap.Error) {
	if raw, ok := sipbody.Bearer(r.Header.Get("Authorization")); ok {
		claims, err := c.Verifier.Verify(raw)
		if errors.Is(err, token.ErrUnavailable) {
			return nil, &xcap.Error{
				Status: http.StatusServiceUnavailable, Reason: err.Error(),
				Header: http.Header{"Retry-After": {token.RetryAfter}},
			}
		} else if err != nil {
			return nil, &xcap.Error{
				Status: http.StatusUnauthorized, Reason: err.Error(), Header: bearerChallenge(`error="invalid_token"`),
			}
		}
		return FromClaims(claims), nil
	}
	asserted := r.Header.Get(peering.AssertedIdentityHeader)
	if asserted == "" {
		return nil, Forbid("the request has no access token; " + tokenHint)
	}
	if !c.trusts(r.RemoteAddr) {
		return nil, Forbid("X-3GPP-Asserted-Identity counts only from a --trust address, " +
			"or from a partner for its own users; " + tokenHint)
	}
	uris, err := listedIdentities(r.Header.Values(peering.AssertedIdentityHeader))
	if len(uris) == 0 {
		return nil, xcap.Refuse(http.StatusBadRequest, "X-3GPP-Asserted-Identity: %v", err)
	}
	return c.Asserted(uris, xui), nil
}

// maxListed bounds the identities that are read from one request.
const maxListed = 64

// listedIdentities returns the SIP and TEL URIs in the headers, and why the last other item is none.
func listedIdentities(headers []string) (uris []ident.URI, skipped error) {
	skipped = errors.New("the list is empty")
	for item := range sipmsg.Split(strings.Join(headers, ","), ',') {
		if uri, err := ident.ParseURI(firstIdentity(item)); err != nil {
			skipped = err
		} else if len(uris) < maxListed {
			uris = append(uris, uri)
		}
	}
	return uris, skipped
}

// firstIdentity returns the first in a list of quoted identities (TS 24.109), or an unquoted one.
func firstIdentity(header string) string {
	if rest, quoted := strings.CutPrefix(header, `"`); quoted {
		header, _, _ = strings.Cut(rest, `"`)
	}
	return strings.Trim(header, "<>")
}

func (c *Control) trusts(remote string) bool {
	from, err := netip.ParseAddrPort(remote)
	return err == nil && networks.Contains(c.Trust, from.Addr())
}
