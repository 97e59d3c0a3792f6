// Package idms is the identity management server (TS 24.482, TS 33.180 annex B):
// an OpenID Connect provider for local users.
//
// Clients are public, and must use PKCE. The login page carries the
// whole request, so nothing is stored until a password is accepted. From then
// on a login is one record, which accepts one secret at a time: first the code,
// and then each refresh token in turn. Any node of a cluster can serve any step.
package idms

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/rs/zerolog"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
)

// The paths that the server expects: DiscoveryPath, and all below Root.
const (
	DiscoveryPath = oidc.DiscoveryEndpoint
	Root          = "/oidc/"
	AuthorizePath = Root + "authorize"
	TokenPath     = Root + "token"
	keysPath      = Root + "jwks"
	revokePath    = Root + "revoke"
	userInfoPath  = Root + "userinfo"
)

const (
	passwordACR = "3gpp:acr:password"
	maxBody     = 16 << 10
)

// Config is what a Server needs.
type Config struct {
	Store    *store.Store
	Accounts *accounts.Accounts
	Verifier *token.Verifier
	// Profiles decides which users exist. Without it, only the JWKS is of use.
	Profiles policy.Source
	Log      zerolog.Logger
	// Issuer is the URL to which the paths are added.
	Issuer, Domain string
	// Clients lists each client's redirect URIs by its ID.
	Clients                         map[string][]string
	AccessLifetime, RefreshLifetime time.Duration
}

// Server owns no goroutine and no socket.
type Server struct {
	op.UnimplementedServer
	config    Config
	logins    *logins
	idKey     *idKey
	endpoints http.Handler
}

// New loads the stored logins.
func New(config Config) (s *Server, err error) {
	s = &Server{config: config}
	if s.logins, err = loadLogins(&s.config); err != nil {
		return nil, err
	}
	if s.idKey, err = loadIDKey(config.Store); err != nil {
		return nil, err
	}
	s.endpoints = op.RegisterServer(s, op.Endpoints{
		Token: op.NewEndpoint(TokenPath), JwksURI: op.NewEndpoint(keysPath),
		Revocation: op.NewEndpoint(revokePath), Userinfo: op.NewEndpoint(userInfoPath),
	})
	return s, nil
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, maxBody)
	refusallog.Logged(s.config.Log, "login", http.HandlerFunc(s.route)).ServeHTTP(w, r)
}

func (s *Server) route(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Pragma", "no-cache")
	switch path := r.URL.Path; {
	case path == AuthorizePath:
		s.authorize(w, r)
	case (path == TokenPath || path == revokePath) && r.Method != http.MethodPost && r.Method != http.MethodOptions:
		w.Header().Set("Allow", "POST")
		http.Error(w, "use POST, so that no secret is in a URL", http.StatusMethodNotAllowed)
	default:
		s.endpoints.ServeHTTP(w, r)
	}
}

// metadata adds what the library's type lacks.
type metadata struct {
	oidc.DiscoveryConfiguration
	IssParameterSupported bool `json:"authorization_response_iss_parameter_supported"` // RFC 9207 3
}

// Discovery describes the provider (OpenID Connect Discovery 3).
func (s *Server) Discovery(ctx context.Context, _ *op.Request[struct{}]) (*op.Response, error) {
	if len(s.config.Clients) == 0 {
		refusal := refuse(ctx, oidc.ErrInvalidRequest(), "", "no client may log in here: register one in login.clients")
		return nil, op.NewStatusError(refusal, http.StatusNotFound)
	}
	// A client may fetch the JWKS next, and keep it.
	if _, err := s.idKey.getOrGenerate(); err != nil {
		return nil, s.internalError(err)
	}
	issuer, none := s.config.Issuer, []oidc.AuthMethod{oidc.AuthMethodNone}
	provider := oidc.DiscoveryConfiguration{
		Issuer: issuer, AuthorizationEndpoint: issuer + AuthorizePath, TokenEndpoint: issuer + TokenPath,
		JwksURI: issuer + keysPath, RevocationEndpoint: issuer + revokePath, UserinfoEndpoint: issuer + userInfoPath,
		ScopesSupported:                        knownScopes,
		ResponseTypesSupported:                 []string{string(oidc.ResponseTypeCode)},
		ResponseModesSupported:                 []string{string(oidc.ResponseModeQuery)},
		GrantTypesSupported:                    grantTypes,
		ACRValuesSupported:                     []string{passwordACR},
		SubjectTypesSupported:                  []string{"public"},
		IDTokenSigningAlgValuesSupported:       []string{string(jose.RS256)},
		TokenEndpointAuthMethodsSupported:      none,
		RevocationEndpointAuthMethodsSupported: none,
		CodeChallengeMethodsSupported:          []oidc.CodeChallengeMethod{oidc.CodeChallengeMethodS256},
		ClaimsSupported: strings.Fields(
			"iss sub aud exp iat auth_time nonce acr name mcptt_id mcvideo_id mcdata_id"),
	}
	return op.NewResponse(&metadata{DiscoveryConfiguration: provider, IssParameterSupported: true}), nil
}

// Keys returns the key of access tokens, and that of ID tokens once it exists.
func (s *Server) Keys(context.Context, *op.Request[struct{}]) (*op.Response, error) {
	keys := []jose.JSONWebKey{s.config.Verifier.Key().Public()}
	if key := s.idKey.current(); key != nil {
		keys = append(keys, key.Public())
	}
	return op.NewResponse(jose.JSONWebKeySet{Keys: keys}), nil
}

// refuse sets the reason as the error's description, and for the log.
func refuse(ctx context.Context, kind *oidc.Error, user ident.User, reason string) *oidc.Error {
	refusallog.Explain(ctx, string(user), reason)
	return kind.WithDescription("%s", reason)
}

// internalError logs an internal failure, and returns a 503 that does not reveal the cause.
func (s *Server) internalError(err error) error {
	s.config.Log.Error().Err(err).Msg("cannot serve a login")
	refusal := oidc.ErrServerError().WithDescription("the server cannot store the login: try again")
	return op.NewStatusError(refusal, http.StatusServiceUnavailable)
}
