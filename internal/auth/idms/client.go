package idms

import (
	"context"
	"slices"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"mcxd/internal/auth/token"
)

var (
	grantTypes  = []oidc.GrantType{oidc.GrantTypeCode, oidc.GrantTypeRefreshToken}
	knownScopes = slices.Concat([]string{oidc.ScopeOpenID, oidc.ScopeProfile, oidc.ScopeOfflineAccess}, token.Scopes())
)

// client is a registered client. It leaves some methods to the nil op.Client. Package
// op would call those only to make tokens and pages, which this server makes itself.
type client struct {
	op.Client
	id        string
	redirects []string
}

func (c *client) GetID() string                { return c.id }
func (c *client) RedirectURIs() []string       { return c.redirects }
func (c *client) GrantTypes() []oidc.GrantType { return grantTypes }

// ApplicationType allows custom schemes, and any port on loopback (RFC 8252 7).
func (c *client) ApplicationType() op.ApplicationType { return op.ApplicationTypeNative }

// DevMode allows a plain http URI, if that is what was registered.
func (c *client) DevMode() bool { return true }

func (s *Server) client(ctx context.Context, id string) (*client, *oidc.Error) {
	redirects := s.config.Clients[id]
	if redirects == nil {
		return nil, refuse(ctx, oidc.ErrInvalidClient(), "",
			"the client_id is not registered: add it to login.clients at the group management server")
	}
	return &client{id: id, redirects: redirects}, nil
}

// VerifyClient ignores a client secret, which an app on a device cannot keep (RFC 8252 8.5).
func (s *Server) VerifyClient(ctx context.Context, r *op.Request[op.ClientCredentials]) (op.Client, error) {
	c, refusal := s.client(ctx, r.Data.ClientID)
	if refusal != nil {
		return nil, refusal
	}
	return c, nil
}
