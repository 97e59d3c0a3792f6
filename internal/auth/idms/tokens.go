package idms

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

var errWiderScope = errors.New("the scope is wider than that of the login")

// CodeExchange issues the first tokens of a login (RFC 6749 4.1.3, RFC 7636 4.6).
func (s *Server) CodeExchange(ctx context.Context, r *op.ClientRequest[oidc.AccessTokenRequest]) (*op.Response, error) {
	return s.exchange(ctx, r.Data.Code, r.Client, nil, func(record *login) error {
		switch code := record.Code; {
		case code == nil:
			return invalidGrant("that is a refresh token: send grant_type=refresh_token")
		case code.Redirect != r.Data.RedirectURI:
			return invalidGrant("the redirect_uri is not that of the authorisation request")
		case len(r.Data.CodeVerifier) < 43 || oidc.NewSHACodeChallenge(r.Data.CodeVerifier) != code.Challenge:
			return invalidGrant("the code_verifier is missing, shorter than 43 characters, or not that of the code_challenge")
		}
		return nil
	})
}

// RefreshToken issues new tokens, with fewer scopes if asked (RFC 6749 6).
func (s *Server) RefreshToken(
	ctx context.Context, r *op.ClientRequest[oidc.RefreshTokenRequest],
) (*op.Response, error) {
	// A client may repeat its first request, whose unknown scopes were dropped.
	scopes := slices.DeleteFunc(r.Data.Scopes, func(scope string) bool { return !slices.Contains(knownScopes, scope) })
	return s.exchange(ctx, r.Data.RefreshToken, r.Client, scopes, func(record *login) error {
		switch {
		case record.Code != nil:
			return invalidGrant("that is a code: send grant_type=authorization_code")
		case slices.ContainsFunc(scopes, func(scope string) bool { return !slices.Contains(record.Scopes, scope) }):
			return errWiderScope
		}
		return nil
	})
}

func (s *Server) exchange(
	ctx context.Context, presented string, c op.Client, scopes []string, check func(*login) error,
) (*op.Response, error) {
	key, err := s.idKey.getOrGenerate() // first, so that its failure does not use up the code or token
	if err != nil {
		return nil, s.internalError(err)
	}
	done, err := s.logins.renew(presented, c.GetID(), check)
	switch _, isInvalidGrant := errors.AsType[invalidGrant](err); {
	case isInvalidGrant:
		return nil, refuse(ctx, oidc.ErrInvalidGrant(), done.User, err.Error())
	case errors.Is(err, errWiderScope):
		return nil, refuse(ctx, oidc.ErrInvalidScope(), done.User, err.Error())
	case err != nil:
		return nil, s.internalError(err)
	}
	if len(scopes) == 0 {
		scopes = done.Scopes
	}
	expires := time.Now().Add(s.config.AccessLifetime)
	answer := &oidc.AccessTokenResponse{
		TokenType: oidc.BearerToken, RefreshToken: done.refreshToken, Scope: scopes,
		ExpiresIn: uint64(s.config.AccessLifetime.Seconds()),
	}
	var accessErr, idErr error
	answer.AccessToken, accessErr = s.config.Verifier.Key().IssueAccess(token.Access{
		Issuer: s.config.Issuer, Client: done.Client, Users: done.ids, Scopes: scopes, Expires: expires,
	})
	answer.IDToken, idErr = s.idToken(key, &done, expires)
	if err := errors.Join(accessErr, idErr); err != nil {
		return nil, s.internalError(err)
	}
	return op.NewResponse(answer), nil
}

// userClaims is what the ID token and the UserInfo endpoint say of a user.
type userClaims struct {
	Subject   ident.User `json:"sub"`
	Name      string     `json:"name,omitempty"`
	MCPTTID   ident.User `json:"mcptt_id,omitempty"`
	MCVideoID ident.User `json:"mcvideo_id,omitempty"`
	MCDataID  ident.User `json:"mcdata_id,omitempty"`
}

func (p userInfo) claims() userClaims {
	return userClaims{cmp.Or(p.ids[:]...), p.name, p.ids[service.MCPTT], p.ids[service.MCVideo], p.ids[service.MCData]}
}

func (s *Server) idToken(key *jose.JSONWebKey, done *renewal, expires time.Time) (string, error) {
	options := (&jose.SignerOptions{}).WithType("JWT")
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.RS256, Key: key}, options)
	if err != nil {
		return "", err
	}
	return jwt.Signed(signer).Claims(done.claims()).Claims(struct {
		Issuer   string `json:"iss"`
		Audience string `json:"aud"`
		Expires  int64  `json:"exp"`
		Issued   int64  `json:"iat"`
		AuthTime int64  `json:"auth_time"`
		ACR      string `json:"acr"`
		Nonce    string `json:"nonce,omitempty"`
	}{
		s.config.Issuer, done.Client, expires.Unix(), time.Now().Unix(), done.Began.Time().Unix(), passwordACR,
		cmp.Or(done.Code, &authRequest{}).Nonce,
	}).Serialize()
}

// Revocation ends the login of a refresh token (RFC 7009).
func (s *Server) Revocation(ctx context.Context, r *op.ClientRequest[oidc.RevocationRequest]) (*op.Response, error) {
	if _, err := jose.ParseSignedCompact(r.Data.Token, []jose.SignatureAlgorithm{jose.ES256}); err == nil {
		return nil, refuse(ctx, &oidc.Error{ErrorType: "unsupported_token_type"}, "",
			"an access token counts until it expires: revoke the refresh token")
	}
	if err := s.logins.end(r.Data.Token, r.Client.GetID()); err != nil {
		return nil, s.internalError(err)
	}
	return op.NewResponse(struct{}{}), nil
}

// UserInfo describes the bearer of one of our own access tokens.
func (s *Server) UserInfo(ctx context.Context, r *op.Request[oidc.UserInfoRequest]) (*op.Response, error) {
	claims, err := s.config.Verifier.Verify(r.Data.AccessToken)
	var p userInfo
	if err == nil && claims.Proof.Own && s.config.Profiles != nil {
		s.config.Store.View(func(st store.Reader) { p = s.logins.userInfo(st, cmp.Or(claims.Users[:]...)) })
	}
	if !p.exists() {
		refusal := refuse(ctx, &oidc.Error{ErrorType: "invalid_token"}, "", cmp.Or[error](err, errNoUser).Error())
		return nil, op.NewStatusError(refusal, http.StatusUnauthorized)
	}
	return op.NewResponse(p.claims()), nil
}
