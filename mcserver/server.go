// Package mcserver is the MC service server of TS 23.280, for MCPTT, MCVideo
// and MCData: service authorisation, affiliation, and group dynamic data.
//
// Its state is one record for each user and service: the user's devices, and
// the groups to which each is affiliated. A group's members are an index over
// those records, so the user's view and the group's view cannot disagree.
//
// A handler decodes a request, finds who is asking, and edits a draft of the
// record inside one transaction. What is allowed is decided by plain functions
// (rules.go, fences.go) over policy that is read in that same transaction. A
// change of policy runs the same rules before it commits. Watchers follow the
// commits and render the NOTIFYs.
package mcserver

import (
	"errors"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/fanout"
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/sipbody"
	"mcxd/internal/store"
	"mcxd/internal/token"
	"mcxd/sip"
)

// Config is the settings of a Server.
type Config struct {
	// PSI is the identity in which the server sends requests for each service.
	PSI [service.Count]ident.URI
	// RequireToken makes a user show a token even if its SIP identity is its MC ID.
	RequireToken bool
	// MaxDevices is the limit for a user whose profile has none.
	MaxDevices int
	// ReportInterval is how often clients are asked for their position. 0 asks for nothing.
	ReportInterval time.Duration
	// AllowUnknownPosition lets a client that has reported none join a fenced group.
	AllowUnknownPosition bool

	Store  *store.Store
	SIP    *sip.Server
	Policy policy.Source
	Tokens *token.Verifier
	Log    zerolog.Logger
}

// Server is an MC service server.
type Server struct {
	config Config
	store  *store.Store
	policy policy.Source

	users     users
	positions *store.Table[string, positions] // by SIP identity

	settingsPublications, affiliationPublications *sip.Publications

	changed    fanout.Hub[topic, *listener]
	groupViews groupViews
	dynamic    dynamicSubscribers
	outbox     outbox
}

// New loads the stored state, and adds the server's handlers to config.SIP.
func New(config Config) (*Server, error) {
	if config.MaxDevices < 1 {
		return nil, errors.New("mcserver: MaxDevices must be at least 1")
	}
	s := &Server{config: config, store: config.Store, policy: config.Policy}
	var err error
	if s.users, err = loadUsers(s.store); err != nil {
		return nil, err
	}
	if s.positions, err = store.NewTable[string, positions](s.store, "position", nil); err != nil {
		return nil, err
	}
	s.users.Follow(s.userCommitted)
	s.policy.Subscribe(enforcer{s})

	edge := config.SIP
	edge.SetApplication(registrations{s})
	edge.Handle("MESSAGE", s.serveMessage)
	s.settingsPublications = edge.HandlePublish("poc-settings", s.publishSettings, s.settingsExpired)
	s.affiliationPublications = edge.HandlePublish("presence", s.publishAffiliation, nil)
	sip.HandleSubscribe(edge, sip.EventPackage[terms]{
		Event: "presence", ContentType: sipbody.PresenceType, Admit: s.admitPresence, Watch: s.watchPresence,
	})
	sip.HandleSubscribe(edge, sip.EventPackage[terms]{
		Event: "poc-settings", ContentType: sipbody.SettingsType, Admit: s.admitSettings, Watch: s.watchSettings,
	})
	s.outbox.start(s.store)
	return s, nil
}

// Close finishes what committed changes have left to do.
func (s *Server) Close() { s.outbox.close() }

// serveMessage tells the kinds of MESSAGE apart by their bodies.
func (s *Server) serveMessage(r *sip.Request) error {
	q, err := s.read(r)
	if err != nil {
		return err
	}
	names := q.svc.Names()
	if command, ok := r.Part(names.CommandType); ok {
		return s.negotiate(q, command)
	}
	if report, ok := q.locationPart(); ok {
		return s.takeReport(q, report)
	}
	return sip.Refuse(415, "a MESSAGE needs an affiliation-command or location-info body").
		With("Accept", "multipart/mixed, "+names.InfoType+", "+names.CommandType+", "+names.LocationType)
}
