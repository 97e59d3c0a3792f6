// Package mcserver is the MC service server of TS 23.280, for MCPTT, MCVideo
// and MCData: service authorisation, affiliation, group dynamic data, regroup,
// emergencies, functional aliases and group calls.
//
// The heart of its state is one record for each user and service: the user's devices, and
// the groups to which each is affiliated. A group's members are an index over
// those records, so the user's view and the group's view cannot disagree.
//
// A handler decodes a request, finds who is asking, and edits a draft of the
// record inside one transaction. What is allowed is decided by plain functions
// (rules.go, fences.go) over policy that is read in that same transaction. A
// change of policy runs the same rules before it commits. Watchers follow the
// commits and render the NOTIFYs.
//
// With partner systems the server has two more parts. For our users in a
// partner's group it keeps claims (claim.go), which are published to the owner
// until both agree. A partner's users in our groups are visitors (visit.go).
package mcserver

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/token"
	"mcxd/internal/lib/fanout"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/media"
	"mcxd/internal/peering"
	"mcxd/internal/remote/doccache"
	"mcxd/internal/store"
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
	// RadiusUnit is that of the arcs in the areas of partners' groups.
	RadiusUnit geo.RadiusUnit
	// RegroupInEmergency lets a group in the emergency state be regrouped.
	RegroupInEmergency bool
	// AffiliateRegroupedUsers affiliates the members of a user regroup at the GMS.
	AffiliateRegroupedUsers bool
	// Media says where the RTP of calls is relayed.
	Media media.Config

	Store  *store.Store
	SIP    *sip.Server
	Policy policy.Source
	Tokens *token.Verifier
	Peers  *peering.Peers
	Log    zerolog.Logger
}

// Server is an MC service server.
type Server struct {
	config Config
	store  *store.Store
	policy policy.Source

	users       users
	positions   *store.Table[string, positions] // by SIP identity
	regroups    regroups
	emergencies *store.Table[groupKey, emergency]
	alerts      memberTable[alert]
	bindings    memberTable[aliasBinding]
	calls       calls

	claims        memberTable[groupClaim]
	owners        owners
	partnerGroups *doccache.Cache[ident.Group, policy.Group]
	visits        *store.Table[memberKey, visit]
	joint         joint
	lastSerial    store.Instant // of a joint regroup; transactions guard it
	asking        asking

	settingsPublications, presencePublications *sip.Publications

	changed                fanout.Hub[topic, *listener]
	groupViews             groupViews
	lastUserDocument       atomic.Pointer[userDocument]
	affiliationSubscribers subscribers[policy.Affiliation]
	statusSubscribers      subscribers[policy.Status]
	outbox                 outbox
	notices                lanes

	// onStart and onClose are filled by New, for the parts that work with other servers.
	onStart, onClose []func()

	timers  []func(now store.Instant) error // each ends the records of a table that are due
	closing chan struct{}
	sweeper sync.WaitGroup
}

// New loads the stored state, and adds the server's handlers to config.SIP.
func New(config Config) (*Server, error) {
	if config.MaxDevices < 1 {
		return nil, errors.New("mcserver: MaxDevices must be at least 1")
	}
	s := &Server{config: config, store: config.Store, policy: config.Policy, notices: lanes{}, closing: make(chan struct{})}
	var errs [6]error
	s.users, errs[0] = loadUsers(s.store)
	s.positions, errs[1] = store.NewTable[string, positions](s.store, "position", nil)
	s.regroups, errs[2] = loadRegroups(s.store)
	s.emergencies, errs[3] = store.NewTable[groupKey, emergency](s.store, "emergency", nil)
	s.alerts, errs[4] = loadMemberTable[alert](s, "alert")
	s.bindings, errs[5] = loadMemberTable[aliasBinding](s, "alias-binding")
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	if err := s.calls.init(s); err != nil {
		return nil, err
	}
	s.users.Follow(s.userCommitted)
	s.regroups.Follow(s.regroupCommitted)
	s.emergencies.Follow(s.emergencyCommitted)
	s.timers = append(s.timers, store.NewExpiry(s.emergencies, func(e *emergency) store.Instant { return e.Until }, s.emergencyExpired).Sweep)
	if err := s.loadPartners(); err != nil {
		return nil, err
	}
	s.policy.Subscribe(visitEnforcer{enforcer{s}})
	s.policy.FollowPolicy(policyFollower{s})
	s.policy.SubscribeServiceConfig(s.serviceConfigChanged)
	s.shareNormalPriorities()

	edge := config.SIP
	edge.FollowContacts(s.contactMoved)
	edge.SetApplication(registrations{s})
	edge.Handle("MESSAGE", s.serveMessage)
	edge.HandleInvite(s.serveInvite)
	s.settingsPublications = edge.HandlePublish("poc-settings", s.publishSettings, s.settingsExpired)
	s.presencePublications = edge.HandlePublish("presence", s.publishPresence, nil)
	sip.HandleSubscribe(edge, sip.EventPackage[terms]{
		Event: "presence", ContentType: sipbody.PresenceType, Admit: s.admitPresence, Watch: s.watchPresence,
	})
	sip.HandleSubscribe(edge, sip.EventPackage[terms]{
		Event: "poc-settings", ContentType: sipbody.SettingsType, Admit: s.admitSettings, Watch: s.watchSettings,
	})
	sip.HandleSubscribe(edge, sip.EventPackage[conferenceTerms]{
		Event: "conference", ContentType: sipbody.ConferenceType, Admit: s.admitConference, Watch: s.watchConference,
	})
	s.outbox.start(s.store)
	s.sweeper.Go(s.sweep)
	return s, nil
}

// Start begins the work for other servers. Call it once config.SIP has started.
// A Server that has no peers, and is in no cluster, does not need it.
func (s *Server) Start() {
	for _, start := range s.onStart {
		start()
	}
}

func (s *Server) sweep() {
	log := s.config.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute}) // a full disk fails every sweep
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-s.closing:
			return
		case <-ticker.C:
		}
		for _, sweep := range s.timers {
			if err := sweep(store.Now()); err != nil {
				log.Error().Err(err).Msg("a state that has timed out could not be ended")
			}
		}
	}
}

// Close finishes what committed changes have left to do.
func (s *Server) Close() {
	for _, end := range s.onClose {
		end()
	}
	close(s.closing)
	s.sweeper.Wait()
	s.outbox.close()
}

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
	if regroup, ok := r.Part(names.RegroupType); ok {
		return s.serveRegroup(q, regroup)
	}
	switch _, located := q.locationPart(); {
	case q.info.RequestType == sipbody.AliasBindingRequest:
		return s.serveBinding(q)
	case indicates(q.info):
		return s.serveAlert(q)
	case located:
		return s.takeReport(q)
	}
	return sip.Refuse(415, "this MESSAGE is no affiliation command, regroup, alias binding, emergency request or location report").
		With("Accept", strings.Join([]string{"multipart/mixed", names.InfoType, names.CommandType, names.RegroupType, names.LocationType}, ", "))
}
