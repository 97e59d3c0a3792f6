// Package mcservertest runs an mcxd server inside a Go test, as net/http/httptest
// does for an HTTP handler. It is for testing an MC client, or another server.
//
// A Server is a GMS and an MC service server in one. It listens on free ports of
// 127.0.0.1, keeps its state in memory, and stops when the test ends. A test may
// run several, and StartPartners connects them as partner systems.
//
// The module path is mcxd, so another module needs these lines in its go.mod:
//
//	require mcxd v0.0.0
//	replace mcxd => ../path/to/mcxd
//
// A Server changes no process-wide setting. The OpenID Connect library that it
// uses writes a few lines to the default log/slog logger.
package mcservertest

import (
	"cmp"
	"context"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/mc/ident"
	"mcxd/internal/node"
	"mcxd/internal/store"
)

// Options says how to run a Server. The zero value is an empty system in the domain mcx.example.
type Options struct {
	// Domain is the SIP domain of the system.
	Domain string
	// Demo adds the users and groups of mcxd serve --demo: alice, bob and carol,
	// with the passwords alice-demo and so on, in fire-north and fire-south.
	Demo bool
	// Settings is YAML, as in the settings file of docs/configuration.md. Paths in
	// it must be absolute. The server overrides data, sip.listen and http.listen.
	Settings string
	// Log receives the server's log, one line for each Write. Nil discards it.
	Log io.Writer
}

// Server is a running mcxd. Its methods fail the test if they cannot do their work.
type Server struct {
	t      testing.TB
	node   *node.Node
	domain string
}

// Start returns a server that is ready. The test's cleanup closes it.
func Start(t testing.TB, o Options) *Server {
	t.Helper()
	s, err := start(t, o, "MCXD_SIP=127.0.0.1:0", "MCXD_HTTP=127.0.0.1:0")
	if err != nil {
		t.Fatalf("mcservertest: %v", err)
	}
	return s
}

// start runs a node with the options, which the MCXD_* variables override.
func start(t testing.TB, o Options, variables ...string) (*Server, error) {
	// The settings are read from a file, and the node looks for a token key in its data folder.
	folder, err := os.MkdirTemp("", "mcservertest-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(folder)
	file := filepath.Join(folder, "Options.Settings")
	if err := os.WriteFile(file, []byte(o.Settings), 0o600); err != nil {
		return nil, err
	}
	variables = append(variables, "MCXD_CONFIG="+file, "MCXD_DATA="+folder, "MCXD_DOMAIN="+o.Domain)
	if o.Demo {
		variables = append(variables, "MCXD_DEMO=true")
	}
	cfg, _, err := config.Load(nil, variables)
	if err != nil {
		return nil, err
	}
	log := node.NewLogger(cfg.Log, cmp.Or(o.Log, io.Discard))
	n, err := node.Start(context.Background(), cfg, node.Options{Log: log, Memory: new(store.Memory)})
	if err != nil {
		return nil, err
	}
	s := &Server{t: t, node: n, domain: cfg.Domain}
	t.Cleanup(s.Close)
	return s, nil
}

// SIPAddr returns the address on which the server accepts SIP, by UDP and by TCP.
func (s *Server) SIPAddr() netip.AddrPort { return s.node.Addrs().SIP }

// URL returns the base URL of the HTTP listener, such as http://127.0.0.1:40000.
// XCAP is under /xcap-root, and the JSON API under /api/v1.
func (s *Server) URL() string { return "http://" + s.node.Addrs().HTTP.String() }

// Token returns an access token for a user, valid for an hour. The user is an MC
// ID such as sip:bob@mcx.example, or a name in the server's domain such as bob.
func (s *Server) Token(user string) string {
	s.t.Helper()
	return s.token(user, false)
}

// AdminToken returns an access token that may manage every document and use the whole JSON API.
func (s *Server) AdminToken() string {
	s.t.Helper()
	return s.token("admin", true)
}

func (s *Server) token(user string, admin bool) string {
	s.t.Helper()
	id, err := ident.ParseUser(ident.Complete(user, s.domain))
	s.check(err)
	signed, err := s.node.Key().Issue(token.Grant{User: id, Admin: admin, Lifetime: time.Hour})
	s.check(err)
	return signed
}

// Close stops the server and frees its ports. It may be called more than once.
func (s *Server) Close() {
	s.t.Helper()
	if err := s.node.Close(); err != nil {
		s.t.Errorf("mcservertest: %v", err)
	}
}

func (s *Server) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("mcservertest: %v", err)
	}
}
