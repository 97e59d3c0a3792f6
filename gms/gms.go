// Package gms is the group management server (TS 24.481), and the configuration
// management server (TS 24.484) that clients need beside it.
//
// Each kind of document is an XCAP application usage over a table of the store.
// A record holds the client's bytes. What they mean is derived when they are
// written or loaded, and is what the MC service server reads through
// policy.Source. Whatever else a reader is served is derived too: a member's
// view of its group, the groups in a profile, and the default configuration.
//
// A temporary group and the marks in its constituents' documents are written in
// one transaction, which also asks the MC service server for its own regroups.
//
// With a partner's group among the constituents, the intent is stored first, the
// partner is asked, and that transaction comes last. A partner's documents are
// never stored for a reader: requests are forwarded, and subscriptions mirrored.
//
// In the other direction the GMS follows the MC service server's dynamic data,
// and keeps its own view of it in memory.
package gms

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/accounts"
	"mcxd/internal/auth/digestauth"
	"mcxd/internal/auth/token"
	"mcxd/internal/demo"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/xcap"
)

// The paths below which the handlers expect their requests.
const (
	XCAPPath = "/xcap-root/"
	APIPath  = "/api/v1/"
)

// Config is what a Server needs.
type Config struct {
	// Nonces is nil unless the nodes of a cluster share them.
	Nonces *digestauth.Nonces

	Store    *store.Store
	Verifier *token.Verifier
	Peers    *peering.Peers
	Log      zerolog.Logger
	// System has the domain and the XCAP root, and fills the default documents.
	System document.Settings
	// SecureRoot, if set, replaces the XCAP root in a default document that is read by HTTPS.
	SecureRoot string
	// Digest is nil unless users may give a password in place of a token.
	Digest *Digest
	// Accounts, if not nil, replaces Digest.Passwords with passwords, and a limit on guessing them, that other servers share.
	Accounts *accounts.Accounts
	// Trust lists the networks whose asserted identities count.
	Trust []netip.Prefix
	// Servers may read every document. KeyServers may read and write group keys.
	Servers, KeyServers []ident.URI
	// RequireToken makes a subscriber show a token even if its SIP identity is its MC ID.
	RequireToken bool
	// Strict refuses a document with an unknown 3GPP name, or with misplaced or repeated policy.
	Strict      bool
	MaxDocument int
	RadiusUnit  geo.RadiusUnit
	// RegroupInEmergency lets a group that is in the emergency state be regrouped.
	RegroupInEmergency bool
}

// Server is a group management server. It owns no socket, and goroutines only for partners.
type Server struct {
	config    Config
	xcap      *xcap.Server[*caller]
	nonces    *digestauth.Nonces
	groups    *groups
	profiles  [service.Count]*profiles
	shelves   *shelves
	services  serviceConfigs
	observers []policy.Observer
	dynamic   dynamicData
	statuses  statuses

	formations *formations
	marks      *foreignMarks
	mirrors    mirrors
	// ctx ends the work with partners.
	ctx    context.Context
	cancel context.CancelFunc
}

var _ policy.Source = (*Server)(nil)

// New loads the stored documents.
func New(config Config) (s *Server, err error) {
	if config.Accounts == nil {
		config.Accounts = config.configuredAccounts()
	}
	s = &Server{config: config, nonces: cmp.Or(config.Nonces, digestauth.NewNonces())}
	if s.groups, err = loadGroups(s); err != nil {
		return nil, err
	}
	if err = s.loadPartnerWork(); err != nil {
		return nil, err
	}
	if s.shelves, err = loadShelves(s); err != nil {
		return nil, err
	}
	s.followServiceConfigs()
	usages := append(s.configurationUsages(), s.groups.usage(), s.keysUsage(), s.resourceListsUsage())
	for _, svc := range service.All {
		if s.profiles[svc], err = loadProfiles(s, svc); err != nil {
			return nil, err
		}
		usages = append(usages, s.profiles[svc].usage())
	}
	s.xcap, err = xcap.NewServer(xcap.Config[*caller]{
		Store: config.Store, Root: config.System.XCAPRoot, Mount: XCAPPath, Usages: usages,
		Authenticate: s.authenticate, MaxDocument: config.MaxDocument, Log: config.Log,
	})
	return s, err
}

func (s *Server) loadPartnerWork() (err error) {
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.mirrors = mirrors{server: s, all: map[mirrorKey]*mirror{}, counts: map[string]int{}}
	if s.formations, err = loadFormations(s); err == nil {
		s.marks, err = loadForeignMarks(s)
	}
	return err
}

// Start takes up what is owed to partners. A Server without partners needs
// neither it nor Close.
func (s *Server) Start() {
	s.formations.errands.Start()
	s.marks.errands.Start()
}

// Close ends the work with partners. What is owed stays stored.
func (s *Server) Close() {
	s.mirrors.close()
	s.formations.errands.Close()
	s.marks.errands.Close()
}

func (s *Server) maxDocument() int { return cmp.Or(s.config.MaxDocument, xcap.DefaultMaxDocument) }

// XCAP serves the documents. Mount it where paths are not cleaned.
func (s *Server) XCAP() http.Handler { return s.xcap }

// SeedDemo stores the demo's users and groups, all or none, unless there is a
// group or a profile already.
func (s *Server) SeedDemo() error {
	if !s.isEmpty() {
		return nil
	}
	documents := map[string]string{}
	s.config.Store.View(func(r store.Reader) {
		for _, svc := range service.All {
			if s.shelves.table.Get(r, s.services.keys[svc]) == nil {
				d := demo.ServiceConfig(s.config.System, svc)
				documents[d.Path] = d.Body
			}
		}
	})
	for _, d := range demo.Documents(s.config.System.Domain) {
		documents[d.Path] = d.Body
	}
	if err := s.xcap.Import(&caller{Admin: true}, documents); err != nil && s.isEmpty() { // if not, another node was faster
		return fmt.Errorf("storing the demo: %w", err)
	}
	return nil
}

func (s *Server) isEmpty() bool {
	var count int
	s.config.Store.View(func(r store.Reader) {
		count = s.groups.table.Len(r)
		for _, p := range s.profiles {
			count += p.table.Len(r)
		}
	})
	return count == 0
}

// Group implements policy.Source.
func (s *Server) Group(r store.Reader, id ident.Group) *policy.Group {
	return s.groups.table.Get(r, id).meaning()
}

// GroupsOf implements policy.Source.
func (s *Server) GroupsOf(r store.Reader, svc service.ID, user ident.User) []*policy.Group {
	var found []*policy.Group
	for _, record := range s.groups.byMember.Find(r, user) {
		if record.policy.HasMember(svc, user) {
			found = append(found, record.policy)
		}
	}
	return found
}

// SuperiorsOf implements policy.Source.
func (s *Server) SuperiorsOf(r store.Reader, id ident.Group) (superiors []ident.Group) {
	for superior := range s.groups.bySubordinate.Find(r, id) {
		superiors = append(superiors, superior)
	}
	return superiors
}

// Profile implements policy.Source.
func (s *Server) Profile(r store.Reader, svc service.ID, user ident.User) *policy.Profile {
	return s.profiles[svc].table.Get(r, user).preferred()
}

// Subscribe implements policy.Source.
func (s *Server) Subscribe(observer policy.Observer) { s.observers = append(s.observers, observer) }
