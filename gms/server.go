// Package gms is the group management server (TS 24.481), and the configuration
// management server (TS 24.484) that clients need beside it.
//
// Each kind of document is an XCAP application usage over a table of the store.
// A record holds the client's bytes. The policy in them is parsed when they are
// written or loaded, and the MC service server reads it through policy.Source.
// Everything else that is served is derived too: a member's view of its group,
// the groups in a profile, and the default configuration.
//
// A regroup forms a temporary group, and adds an <on-network-regrouped> element to
// each constituent's document. One transaction writes them all, and checks them
// against the MC service server's own regroups. If a partner owns a constituent,
// the GMS first stores a pending temporary group, then asks the partner, and runs
// that transaction last.
//
// A user's request for a partner's group is forwarded. A subscription to one is
// served from a cache in memory.
//
// The files group*.go, regroup*.go and partner*.go hold those three subjects. Under
// internal/, access identifies the caller, cms serves profiles and configuration,
// docstore stores the remaining documents, and dynamicdata holds the affiliation
// and emergency status that the GMS subscribes to at the MC service server.
package gms

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/rs/zerolog"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/cms"
	"mcxd/gms/internal/docstore"
	"mcxd/gms/internal/dynamicdata"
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
	"mcxd/sip"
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
	// Digest is nil unless users may authenticate with a password in place of a token.
	Digest *Digest
	// Accounts, if not nil, replaces Digest.Passwords. Its passwords and its limit on failed logins
	// are shared with other servers.
	Accounts *accounts.Accounts
	// Trust lists the networks whose asserted identities are accepted.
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

// Digest turns on HTTP Digest (RFC 4825 8, RFC 7616), for clients that have no token.
type Digest struct {
	Passwords  map[ident.URI]string
	Algorithms []string // the preferred one first
}

// Server is a group management server. It owns no socket, and starts goroutines only for partners.
type Server struct {
	config    Config
	xcap      *xcap.Server[*access.Caller]
	access    *access.Control
	parser    docstore.Parser
	documents *docstore.Store
	cms       *cms.Server
	dynamic   dynamicdata.View
	groups    *groups
	observers []policy.Observer
	sip       *sip.Server          // nil unless it serves subscriptions
	bindings  policy.BindingSource // nil unless the MC service server is in this process

	pending         *pendingGroups
	partnerRegroups *partnerRegroups
	partnerCache    partnerCache
	// Cancelling ctx stops all work with partners.
	ctx    context.Context
	cancel context.CancelFunc
}

// New loads the stored documents.
func New(config Config) (s *Server, err error) {
	s = &Server{
		config: config, access: config.accessControl(),
		parser: docstore.Parser{Strict: config.Strict, RadiusUnit: config.RadiusUnit},
	}
	s.access.Asserted = s.assertedCaller
	if s.groups, err = loadGroups(s); err != nil {
		return nil, err
	}
	if err = s.loadPartnerState(); err != nil {
		return nil, err
	}
	watchers := xcapWatchers{s}
	s.documents, err = docstore.Open(docstore.Config{
		Store: config.Store, Access: s.access, Parser: s.parser, Changed: watchers.Changed,
	})
	if err != nil {
		return nil, err
	}
	s.cms, err = cms.New(cms.Config{
		Store: config.Store, Documents: s.documents, Parser: s.parser, Access: s.access,
		Groups: s, Watchers: watchers, System: config.System, SecureRoot: config.SecureRoot,
	})
	if err != nil {
		return nil, err
	}
	usages := s.cms.ConfigurationUsages()
	usages = append(usages, s.groups.usage(), s.keysUsage(), s.documents.ResourceLists(s.maxDocument()))
	for _, svc := range service.All {
		usages = append(usages, s.cms.Profiles(svc).Usage())
	}
	s.xcap, err = xcap.NewServer(xcap.Config[*access.Caller]{
		Store: config.Store, Root: config.System.XCAPRoot, Mount: XCAPPath, Usages: usages,
		Authenticate: s.access.Authenticate, MaxDocument: config.MaxDocument, Log: config.Log,
	})
	return s, err
}

// xcapWatchers forwards to the XCAP server, which is built after the usages that notify it.
type xcapWatchers struct{ server *Server }

func (w xcapWatchers) Changed(at xcap.Path)         { w.server.xcap.Changed(at) }
func (w xcapWatchers) HasWatchers(auid string) bool { return w.server.xcap.HasWatchers(auid) }

func (c *Config) accessControl() *access.Control {
	control := &access.Control{
		Verifier: c.Verifier, Peers: c.Peers, Trust: c.Trust, Servers: c.Servers, KeyServers: c.KeyServers,
	}
	if c.Digest == nil {
		return control
	}
	control.Digest = &access.Digest{
		Realm: c.System.Domain, Algorithms: c.Digest.Algorithms,
		Nonces: cmp.Or(c.Nonces, digestauth.NewNonces()), Accounts: c.Accounts,
	}
	if c.Accounts == nil {
		control.Digest.Accounts = accounts.Configured(accounts.Config{
			Realm: c.System.Domain, Trust: c.Trust, Passwords: c.Digest.Passwords,
		})
	}
	return control
}

func (s *Server) loadPartnerState() (err error) {
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.partnerCache = partnerCache{server: s, all: map[cacheKey]*cachedDocument{}, counts: map[peering.Assertion]int{}}
	if s.pending, err = loadPendingGroups(s); err == nil {
		s.partnerRegroups, err = loadPartnerRegroups(s)
	}
	return err
}

// Start resumes the pending work with partners. A Server without partners needs neither Start nor
// Close.
func (s *Server) Start() {
	s.pending.jobs.Start()
	s.partnerRegroups.jobs.Start()
}

// Close stops the work with partners. Pending work stays stored for the next Start.
func (s *Server) Close() {
	s.partnerCache.close()
	s.pending.jobs.Close()
	s.partnerRegroups.jobs.Close()
}

func (s *Server) maxDocument() int { return cmp.Or(s.config.MaxDocument, xcap.DefaultMaxDocument) }

// Follow subscribes to the affiliation status of every group, now and as groups
// are created (TS 23.280 10.1.5.6.3). Call it once, before the node starts to serve.
func (s *Server) Follow(source policy.DynamicSource) {
	s.dynamic.FollowAffiliations(source, s.groups.ids)
}

// FollowStatus subscribes to the regroup and emergency status of every group, now
// and as groups are created (TS 23.280 10.1.5.6.3), and makes the GMS's regroups
// respect it. Call it once, before the node starts to serve.
func (s *Server) FollowStatus(source policy.StatusSource) {
	s.dynamic.FollowStatus(source, s.groups.ids)
}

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
			if !s.cms.HasStoredServiceConfig(r, svc) {
				d := demo.ServiceConfig(s.config.System, svc)
				documents[d.Path] = d.Body
			}
		}
	})
	for _, d := range demo.Documents(s.config.System.Domain) {
		documents[d.Path] = d.Body
	}
	// If the store is no longer empty, another node has seeded it first.
	if err := s.xcap.Import(&access.Caller{Admin: true}, documents); err != nil && s.isEmpty() {
		return fmt.Errorf("storing the demo: %w", err)
	}
	return nil
}

func (s *Server) isEmpty() (empty bool) {
	s.config.Store.View(func(r store.Reader) { empty = s.groups.table.Len(r) == 0 && !s.cms.HasProfiles(r) })
	return empty
}
