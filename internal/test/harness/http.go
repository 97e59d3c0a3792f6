package harness

import (
	"net/http"
	"testing"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/httpua"
	"mcxd/internal/mc/ident"
)

// Token returns an access token for a user's ID, as mcxd token would.
func (s *Server) Token(user string) string {
	return Sign(s.t, s.Issuer().Data, token.Grant{User: ident.User(user), Lifetime: 24 * time.Hour})
}

// AdminToken returns a token that may manage every document.
func (s *Server) AdminToken() string {
	if s.adminToken == "" {
		s.adminToken = Sign(s.t, s.Issuer().Data, token.Grant{User: httpua.AdminID, Admin: true, Lifetime: 24 * time.Hour})
	}
	return s.adminToken
}

// Sign returns any token that the key of a data folder can make.
func Sign(t testing.TB, folder string, grant token.Grant) string {
	t.Helper()
	key, err := token.OpenKey(folder)
	check(t, err)
	signed, err := key.Issue(grant)
	check(t, err)
	return signed
}

// Call makes an HTTP request. The path starts at the server's root, as in
// /xcap-root/..., and is sent as it is written. An empty bearer sends no token.
func (s *Server) Call(method, path, bearer, body string, headers ...Header) *Message {
	s.t.Helper()
	if s.GMS != nil && method != http.MethodGet && method != http.MethodHead {
		return s.callSplit(method, path, bearer, body, headers...)
	}
	reply, err := s.TryCall(method, path, bearer, body, headers...)
	check(s.t, err)
	return reply
}

// TryCall is Call for any goroutine: it never fails the test.
func (s *Server) TryCall(method, path, bearer, body string, headers ...Header) (*Message, error) {
	return s.Issuer().tryHere(method, path, bearer, body, headers...)
}

func (s *Server) tryHere(method, path, bearer, body string, headers ...Header) (*Message, error) {
	return httpua.Do(s.web, method, s.HTTP+path, bearer, body, headers...)
}

// Form asks the GMS, in a user's name, for a temporary group with all the defaults (TS 24.481 6.3.14).
func (s *Server) Form(user, id string, constituents ...string) *Message {
	s.t.Helper()
	reply, err := s.TryForm(s.Token(user), user, id, constituents...)
	check(s.t, err)
	return reply
}

// TryForm is Form for any goroutine: it never fails the test.
func (s *Server) TryForm(bearer, user, id string, constituents ...string) (*Message, error) {
	body := httpua.RegroupCreation(id, constituents...)
	return s.TryCall(http.MethodPost, TemporaryPath(user, id), bearer, body, httpua.ContentType(httpua.GMOPType))
}
