package idms

import (
	"context"
	_ "embed"
	"errors"
	"html/template"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/zitadel/oidc/v3/pkg/oidc"
	"github.com/zitadel/oidc/v3/pkg/op"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/mc/ident"
)

//go:embed login.html
var pageText string

var pageTemplate = template.Must(template.New("login").Parse(pageText))

// page is the login form, or only a Problem if it has no Action.
type page struct {
	Domain, Client, Action, Name, Problem string
}

const maxParameter = 2048

var challengeForm = regexp.MustCompile(`^[\w-]{43}$`) // a SHA-256 in base64url

// authorize shows the login form for a valid request, and handles the form's POST
// to the same URL.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodPost {
		w.Header().Set("Allow", "GET, POST")
		refusal := refuse(r.Context(), oidc.ErrInvalidRequest(), "", "use GET or POST")
		s.show(w, http.StatusMethodNotAllowed, page{Problem: refusal.Description})
		return
	}
	// Until the redirect URI is known to be the client's, no error may be sent there (RFC 6749 4.1.2.1).
	if refusal := s.checkRedirectURI(r); refusal != nil {
		s.show(w, http.StatusBadRequest, page{Problem: refusal.Description})
		return
	}
	request := maps.Clone(r.Form)
	request.Del("username")
	request.Del("password")
	if refusal := checkRequest(r.Context(), request); refusal != nil {
		answer := url.Values{"error": {string(refusal.ErrorType)}, "error_description": {refusal.Description}}
		s.redirect(w, request, answer)
		return
	}
	form := page{Client: request.Get("client_id"), Action: "?" + request.Encode(), Name: request.Get("login_hint")}
	if !r.PostForm.Has("password") {
		s.show(w, http.StatusOK, form)
		return
	}
	form.Name = strings.TrimSpace(r.PostForm.Get("username"))
	s.logIn(w, r, request, form)
}

func (s *Server) checkRedirectURI(r *http.Request) *oidc.Error {
	ctx := r.Context()
	if r.ParseForm() != nil {
		return refuse(ctx, oidc.ErrInvalidRequest(), "", "the request is not a well-formed query or form of up to 16 KiB")
	}
	for _, values := range r.Form {
		if len(values) > 1 || len(values[0]) > maxParameter {
			return refuse(ctx, oidc.ErrInvalidRequest(), "", "a parameter is repeated, or longer than 2048 bytes")
		}
	}
	c, refusal := s.client(ctx, r.Form.Get("client_id"))
	if refusal != nil {
		return refusal
	}
	uri := r.Form.Get("redirect_uri")
	if strings.Contains(uri, "#") || op.ValidateAuthReqRedirectURI(c, uri, oidc.ResponseTypeCode) != nil {
		return refuse(ctx, oidc.ErrInvalidRequest(), "",
			"the redirect_uri is not registered for this client: add it to login.clients")
	}
	return nil
}

func checkRequest(ctx context.Context, request url.Values) *oidc.Error {
	switch mode := request.Get("response_mode"); {
	case request.Has("request") || request.Has("request_uri"):
		return refuse(ctx, oidc.ErrRequestNotSupported(), "", "send the parameters themselves, not a request object")
	case request.Get("response_type") != string(oidc.ResponseTypeCode):
		return refuse(ctx, &oidc.Error{ErrorType: "unsupported_response_type"}, "", "response_type must be code")
	case mode != "" && mode != string(oidc.ResponseModeQuery):
		return refuse(ctx, oidc.ErrInvalidRequest(), "", "response_mode must be query")
	case !slices.Contains(strings.Fields(request.Get("scope")), oidc.ScopeOpenID):
		return refuse(ctx, oidc.ErrInvalidScope(), "", "the scope must include openid")
	case request.Get("code_challenge_method") != string(oidc.CodeChallengeMethodS256) ||
		!challengeForm.MatchString(request.Get("code_challenge")):
		return refuse(ctx, oidc.ErrInvalidRequest(), "",
			"PKCE is required: send code_challenge_method=S256 and a code_challenge of 43 base64url characters")
	case slices.Contains(strings.Fields(request.Get("prompt")), oidc.PromptNone):
		return refuse(ctx, oidc.ErrLoginRequired(), "", "the server keeps no browser session, so prompt=none cannot succeed")
	}
	return nil
}

func (s *Server) logIn(w http.ResponseWriter, r *http.Request, request url.Values, form page) {
	known := s.config.Accounts
	user := known.User(form.Name)
	// The stamp is read before the check, so that a password that changes meanwhile ends this login too.
	stamp := s.logins.stamp(user)
	err := known.Check(user, r.PostForm.Get("password"), known.FromHTTP(r))
	var code string
	if err == nil {
		asked := strings.Fields(request.Get("scope"))
		code, err = s.logins.begin(stamp, login{
			User: ident.User(user), Client: form.Client,
			Scopes: slices.DeleteFunc(slices.Clone(knownScopes), func(scope string) bool {
				return !slices.Contains(asked, scope)
			}),
			Code: &authRequest{
				Redirect: request.Get("redirect_uri"), Challenge: request.Get("code_challenge"),
				Nonce: request.Get("nonce"),
			},
		})
	}
	status := http.StatusForbidden
	switch locked, isLocked := errors.AsType[*accounts.Locked](err); {
	case err == nil:
		s.config.Log.Info().Str("user", string(user)).Str("client", form.Client).Msg("logged in")
		s.redirect(w, request, url.Values{"code": {code}})
		return
	case isLocked:
		status = http.StatusTooManyRequests
		w.Header().Set("Retry-After", locked.RetryAfter())
	case !errors.Is(err, accounts.ErrWrong) && !errors.Is(err, errNoUser):
		status = http.StatusServiceUnavailable
	}
	if stamp == "" {
		user = "" // It may be a password, typed in the wrong field.
	}
	form.Problem = refuse(r.Context(), oidc.ErrAccessDenied(), ident.User(user), err.Error()).Description
	s.show(w, status, form)
}

// redirect redirects to the client, keeping the query of its URI as it is.
func (s *Server) redirect(w http.ResponseWriter, request, answer url.Values) {
	if request.Has("state") {
		answer.Set("state", request.Get("state"))
	}
	answer.Set("iss", s.config.Issuer) // RFC 9207
	uri, separator := request.Get("redirect_uri"), "?"
	if strings.Contains(uri, "?") {
		separator = "&"
	}
	w.Header().Set("Location", uri+separator+answer.Encode())
	w.WriteHeader(http.StatusFound)
}

func (s *Server) show(w http.ResponseWriter, status int, p page) {
	p.Domain = s.config.Domain
	header := w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy",
		"default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'")
	header.Set("X-Frame-Options", "DENY")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	w.WriteHeader(status)
	_ = pageTemplate.Execute(w, p) // A client that has disconnected needs no response.
}
