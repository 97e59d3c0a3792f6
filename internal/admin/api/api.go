// Package api serves /api/v1, the JSON API for administrators, and its OpenAPI description.
//
// A read selects a page of IDs from a catalog, reads the store once for each ID, and encodes the
// response with no lock held. A write is a plan (plan.go) with one job for each user or group. Each
// job edits the XML of its documents and has the GMS check them as it would a PUT. The plan then
// stores all of them in one transaction.
package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"mcxd/internal/admin"
	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/peering"
	"mcxd/internal/store"
)

const descriptionPath = admin.Prefix + "/openapi.json"

// Config is what a Server needs.
type Config struct {
	Domain, Role string
	Store        *store.Store
	Verifier     *token.Verifier
	Accounts     *accounts.Accounts
	Peers        *peering.Peers
	Log          zerolog.Logger
	Catalogs     *admin.Catalogs
	Policy       policy.Source
	// Documents and DynamicData are nil without a GMS, and Live without an MC service server.
	Documents   admin.Documents
	DynamicData http.Handler
	Live        admin.Live
	// Copies is nil unless the GMS is another process.
	Copies admin.Copies
}

// Server is the API. It owns no goroutine and no socket.
type Server struct {
	config Config
	mux    *http.ServeMux
	huma   huma.API
	// writing serialises plans, so that they do not force each other to retry.
	writing *semaphore.Weighted
}

// huma makes its own errors, and their schema, with this variable.
func init() {
	huma.NewError = func(status int, message string, causes ...error) huma.StatusError {
		const maxCauses = 5
		if status == http.StatusUnsupportedMediaType {
			message = "send the body with Content-Type: application/json"
		}
		var details []string
		for _, cause := range causes[:min(len(causes), maxCauses)] {
			if errors.Is(cause, store.ErrUnavailable) {
				status, message = http.StatusServiceUnavailable, store.Outcome(cause)
			}
			// The error's own text would repeat the value, which may be a password.
			if detail, ok := errors.AsType[*huma.ErrorDetail](cause); ok {
				details = append(details, detail.Location+": "+detail.Message)
			} else if cause != nil {
				details = append(details, cause.Error())
			}
		}
		return admin.Refuse(status, "%s", strings.TrimSuffix(message+": "+strings.Join(details, "; "), ": "))
	}
}

// New makes the API.
func New(config Config) *Server {
	s := &Server{config: config, mux: http.NewServeMux(), writing: semaphore.NewWeighted(1)}
	settings := huma.DefaultConfig("mcxd", "1")
	// huma's documentation page would load scripts from the internet.
	settings.DocsPath, settings.SchemasPath, settings.CreateHooks = "", "", nil
	settings.Servers = []*huma.Server{{URL: admin.Prefix}}
	settings.Components.SecuritySchemes = map[string]*huma.SecurityScheme{
		"admin": {Type: "http", Scheme: "bearer", Description: "An access token, such as mcxd token --admin prints"},
	}
	settings.Security = []map[string][]string{{"admin": {}}}
	settings.Transformers = []huma.Transformer{func(ctx huma.Context, _ string, body any) (any, error) {
		if refusal, ok := body.(*admin.Error); ok {
			r, _ := humago.Unwrap(ctx)
			s.logRefusal(r, refusal)
		}
		return body, nil
	}}
	s.huma = humago.NewWithPrefix(s.mux, admin.Prefix, settings)
	s.registerUsers()
	s.registerGroups()
	s.registerLive()
	s.registerSystem()
	s.registerBackup()
	return s
}

// Huma is where other packages register operations, by paths below /api/v1. Only
// an admin's requests reach them.
func (s *Server) Huma() huma.API { return s.huma }

type requestStateKey struct{}

// requestState holds the caller and the response writer of a request, which huma does not pass to an operation.
type requestState struct {
	caller ident.User
	w      http.ResponseWriter
}

func requestStateOf(ctx context.Context) requestState {
	x, _ := ctx.Value(requestStateKey{}).(requestState)
	return x
}

// Caller returns the admin who makes an operation's request.
func Caller(ctx context.Context) ident.User { return requestStateOf(ctx).caller }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := r.URL.EscapedPath()
	if s.config.DynamicData != nil && strings.HasSuffix(path, "/dynamic-data") &&
		strings.Count(path, "/") > strings.Count(admin.Prefix+"/groups/ID", "/") {
		s.config.DynamicData.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	caller, refusal := s.authenticate(w, r)
	r = r.WithContext(context.WithValue(r.Context(), requestStateKey{}, requestState{caller, w}))
	if refusal == nil || path == descriptionPath {
		refusal = s.route(w, r)
	}
	if refusal != nil {
		s.logRefusal(r, refusal)
		refusal.Send(w)
	}
}

func (s *Server) authenticate(w http.ResponseWriter, r *http.Request) (ident.User, *admin.Error) {
	raw, ok := sipbody.Bearer(r.Header.Get("Authorization"))
	if !ok {
		return "", admin.Refuse(http.StatusForbidden,
			"the request has no access token; send Authorization: Bearer with one that mcxd token --admin prints")
	}
	claims, err := s.config.Verifier.Verify(raw)
	if errors.Is(err, token.ErrUnavailable) {
		w.Header().Set("Retry-After", token.RetryAfter)
		return "", admin.Refuse(http.StatusServiceUnavailable, "%v", err)
	} else if err != nil {
		w.Header().Set("WWW-Authenticate", `Bearer error="invalid_token"`)
		return "", admin.Refuse(http.StatusUnauthorized, "%v", err)
	}
	caller := cmp.Or(claims.Users[:]...)
	if !claims.Admin {
		return caller, admin.Refuse(http.StatusForbidden, admin.NeedsAdmin)
	}
	return caller, nil
}

// route serves the request, unless the mux would refuse it in plain text.
func (s *Server) route(w http.ResponseWriter, r *http.Request) *admin.Error {
	if _, pattern := s.mux.Handler(r); pattern != "" {
		s.mux.ServeHTTP(w, r)
		return nil
	}
	var allowed []string
	for _, method := range []string{
		http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete,
	} {
		if _, pattern := s.mux.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "" {
			allowed = append(allowed, method)
		}
	}
	if allowed == nil {
		return admin.Refuse(http.StatusNotFound, "no such path; %s lists them", descriptionPath)
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return admin.Refuse(http.StatusMethodNotAllowed, "this path takes only %s", strings.Join(allowed, ", "))
}

func (s *Server) logRefusal(r *http.Request, refusal *admin.Error) {
	rule := cmp.Or(refusal.Rule, strings.ReplaceAll(strings.ToLower(refusal.Title), " ", "-"))
	refusallog.New(s.config.Log.Info()).User(string(Caller(r.Context()))).HTTP(r).
		Status(refusal.Status).Refused(rule, refusal.Reason)
}
