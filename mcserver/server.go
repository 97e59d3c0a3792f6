package mcserver

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/media"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/affiliation"
	"mcxd/mcserver/internal/alias"
	"mcxd/mcserver/internal/authorisation"
	"mcxd/mcserver/internal/call"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/dynamicdata"
	"mcxd/mcserver/internal/emergency"
	"mcxd/mcserver/internal/location"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/partner"
	"mcxd/mcserver/internal/regroup"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Config is the settings of a Server.
type Config struct {
	// PSI is the identity in which the server sends requests for each service.
	PSI [service.Count]ident.URI
	// RequireToken makes a user show a token even if its IMPU is its MC service ID.
	RequireToken bool
	// MaxDevices is the limit on the clients of a user whose profile has none.
	MaxDevices int
	// ReportInterval is how often clients are asked for their position. 0 asks for nothing.
	ReportInterval time.Duration
	// AllowUnknownPosition lets a client that has reported none affiliate to a group with an area.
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
	db     *tables.Tables

	decoder  *request.Decoder
	outbox   *outbound.Outbox
	partners *outbound.Partners
	notices  *delivery.Notices
	presence *sip.Publications
	records  *userrecord.Records

	location     *location.Tracker
	aliases      *alias.Aliases
	affiliations *affiliation.Affiliations
	authoriser   *authorisation.Authoriser
	emergencies  *emergency.Emergencies
	areas        *partner.Areas
	serving      *partner.Serving
	owning       *partner.Owning
	regroups     *regroup.Regroups
	calls        *call.Calls
	describer    *dynamicdata.Describer

	affiliationSubscribers dynamicdata.Subscribers[policy.Affiliation]
	statusSubscribers      dynamicdata.Subscribers[policy.Status]

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// New loads the stored state, and adds the server's handlers to config.SIP.
func New(config Config) (*Server, error) {
	if config.MaxDevices < 1 {
		return nil, errors.New("mcserver: MaxDevices must be at least 1")
	}
	db, writable, err := tables.Open(config.Store, tables.Settings{
		Policy: config.Policy, Peers: config.Peers, PSI: config.PSI,
		RequireToken: config.RequireToken, AllowUnknownPosition: config.AllowUnknownPosition,
	})
	if err != nil {
		return nil, err
	}
	s := &Server{config: config, db: db, outbox: outbound.NewOutbox(config.Store)}
	if err := s.build(writable); err != nil {
		s.outbox.Close()
		return nil, err
	}
	s.followPolicy()
	s.followCommits()
	s.route()
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.workers.Go(s.expire)
	return s, nil
}

// build makes the parts from the bottom up, and gives each table to its writer.
func (s *Server) build(w tables.Writable) (err error) {
	config, db, log := s.config, s.db, s.config.Log
	s.decoder = request.NewDecoder(db, config.Tokens)
	s.partners = outbound.NewPartners(db, config.SIP, s.outbox, log)
	messages := outbound.NewClients(config.PSI, config.SIP, s.outbox, log)
	if s.notices, err = delivery.New(db, messages, s.partners, log); err != nil {
		return err
	}
	settings := s.routePublish()
	s.records = userrecord.New(userrecord.Options{
		Tables: db, Users: w.Users, Notices: s.notices, Outbox: s.outbox,
		Settings: settings, Presence: s.presence, MaxClients: config.MaxDevices, Log: log,
	})
	s.location = location.New(location.Options{
		Tables: db, Positions: w.Positions, Records: s.records, Messages: messages, Interval: config.ReportInterval,
	})
	s.aliases = alias.New(db, w.AliasBindings, s.records)
	s.affiliations = affiliation.New(db, s.records, messages, s.partners)
	s.authoriser = authorisation.New(authorisation.Options{
		Tables: db, Decoder: s.decoder, Records: s.records, Location: s.location,
		Settings: settings, AffiliateRegroupedUsers: config.AffiliateRegroupedUsers,
	})
	s.emergencies = emergency.New(emergency.Options{
		Tables: db, States: w.Emergencies, Alerts: w.Alerts, Records: s.records, Location: s.location,
		Notices: s.notices,
		InCall: func(svc service.ID, group ident.Group, user ident.User, client ident.Client) bool {
			return s.calls.Includes(svc, group, user, client)
		},
	})
	if s.areas, err = partner.NewAreas(db, s.records, config.SIP, config.RadiusUnit, log); err != nil {
		return err
	}
	db.PartnerAreas = s.areas.Get
	s.serving = partner.NewServing(partner.ServingOptions{
		Tables: db, Affiliations: w.RemoteAffiliations, Records: s.records, Areas: s.areas,
		Partners: s.partners, Notices: s.notices, Log: log,
	})
	s.owning = partner.NewOwning(db, w.PartnerPublishes, s.records, s.presence)
	if s.regroups, err = regroup.New(regroup.Options{
		Tables: db, Regroups: w.Regroups, Records: s.records, Emergencies: s.emergencies, Aliases: s.aliases,
		Serving: s.serving, Notices: s.notices, Partners: s.partners, Outbox: s.outbox,
		AllowInEmergency: config.RegroupInEmergency, Log: log,
	}); err != nil {
		return err
	}
	s.calls, err = call.New(call.Options{
		Tables: db, SIP: config.SIP, Decoder: s.decoder, Records: s.records, Location: s.location,
		Emergencies: s.emergencies, Notices: s.notices, Outbox: s.outbox, Media: config.Media, Log: log,
	})
	s.describer = dynamicdata.New(db, config.SIP, s.calls)
	return err
}

// Start resumes the stored work: undelivered notices, and requests to other servers.
// Call it once config.SIP has started.
func (s *Server) Start() {
	s.workers.Go(func() { s.calls.WriteRecords(s.ctx) })
	s.notices.Start()
	s.reviewPartners()
	s.serving.Start()
	s.areas.Start()
	s.regroups.Start()
}

// Close finishes what committed changes have left to do.
func (s *Server) Close() {
	s.partners.Close()
	s.serving.Close()
	s.areas.Close()
	s.regroups.Close()
	s.cancel()
	s.workers.Wait()
	s.notices.Close()
	s.outbox.Close()
}

// expire runs the stored timers until the server closes.
func (s *Server) expire() {
	log := s.config.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute}) // a full disk fails every sweep
	sweeps := []func(store.Instant) error{
		s.emergencies.Expiry.Sweep, s.serving.Expiry.Sweep, s.owning.Expiry.Sweep, s.regroups.Expiry.Sweep,
	}
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		for _, sweep := range sweeps {
			if err := sweep(store.Now()); err != nil {
				log.Error().Err(err).Msg("a state that has timed out could not be ended")
			}
		}
	}
}
