package mcserver

import (
	"context"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/partner"
)

func (s *Server) followPolicy() {
	s.db.Policy.Subscribe(enforcer{s})
	s.db.Policy.SubscribeServiceConfig(s.aliases.ServiceConfigChanged)
}

// enforcer applies a change of policy in the transaction that stores it, so that no state
// that the policy forbids is ever seen, or left by a crash (TS 23.280 10.1.5.3a, 10.8.4.4).
// It is also how the server learns of the GMS's temporary groups (10.1.5.6.4).
type enforcer struct{ *Server }

func (s enforcer) GroupChanged(tx *store.Tx, id ident.Group, before, after *policy.Group) {
	s.regroups.GroupChanged(tx, id, after)
	related := s.db.RelatedTo(tx, id, before, after)
	for _, svc := range service.All {
		if before != nil && (after == nil || !after.Services[svc]) {
			s.emergencies.ReleaseAlerts(tx, svc, id, before.Constituents)
		}
		s.records.GroupChanged(tx, svc, id, before, after)
		if s.config.AffiliateRegroupedUsers {
			s.affiliations.AffiliateRegroupedUsers(tx, svc, before, after)
		}
		for _, group := range related {
			s.emergencies.GroupChanged(tx, svc, group)
			s.aliases.GroupChanged(tx, svc, group)
		}
	}
	s.owning.GroupChanged(tx, id, after)
}

func (s enforcer) ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, _, after *policy.Profile) {
	s.records.Enforce(tx, svc, user)
	s.aliases.ProfileChanged(tx, svc, user, after)
	if after == nil {
		s.authoriser.LogOff(tx, svc, user, func(*model.Client) bool { return true })
	}
}

// reviewPartners ends the state that the settings of partners no longer allow.
func (s *Server) reviewPartners() {
	err := s.db.Store.Update(func(tx *store.Tx) error {
		s.regroups.ReviewPartners(tx)
		partner.ReviewUsers(tx, s.db, s.records)
		return nil
	})
	if err != nil {
		s.config.Log.Error().Err(err).Msg("the state of partners that are no longer configured could not be removed")
	}
}

// RestsOn reports whether any state depends on a document of a GMS in another process,
// whose cached copy must then be kept.
func (s *Server) RestsOn(r store.Reader, ref policy.Ref) bool { return s.db.DependsOn(r, ref) }

// Adopt fetches the policy that stored users lack from a GMS in another process, and
// then applies it to them. It returns when that is done or the context ends.
func (s *Server) Adopt(ctx context.Context) { s.records.FetchUnknownPolicy(ctx) }
