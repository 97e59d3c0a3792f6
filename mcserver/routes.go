package mcserver

import (
	"cmp"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/subscription"
	"mcxd/sip"
)

// routePublish adds the handlers of PUBLISH. It comes before the procedures are
// built, because they need the publications that it returns.
func (s *Server) routePublish() (settings *sip.Publications) {
	s.presence = s.config.SIP.HandlePublish("presence", s.publishPresence, nil)
	return s.config.SIP.HandlePublish("poc-settings",
		func(r *sip.Request) error { return s.authoriser.PublishSettings(r) },
		func(tx *store.Tx, resource sip.Resource) { s.authoriser.SettingsExpired(tx, resource) })
}

// route adds the handlers of the other methods.
func (s *Server) route() {
	server, notifier := s.config.SIP, subscription.New(s.db, s.decoder, s.describer, s.partners)
	server.SetApplication(s.authoriser)
	server.Handle("MESSAGE", s.serveMessage)
	server.HandleInvite(s.calls.ServeInvite)
	sip.HandleSubscribe(server, notifier.Presence())
	sip.HandleSubscribe(server, notifier.Settings())
	sip.HandleSubscribe(server, s.calls.Conference())
}

// serveMessage chooses the procedure of a MESSAGE by its bodies.
func (s *Server) serveMessage(r *sip.Request) error {
	q, err := s.decoder.Decode(r)
	if err != nil {
		return err
	}
	names := q.Service.Names()
	if command, ok := r.Part(names.CommandType); ok {
		return s.affiliations.Negotiate(q, command)
	}
	if body, ok := r.Part(names.RegroupType); ok {
		return s.regroups.Serve(q, body)
	}
	switch _, located := q.LocationBody(); {
	case q.Info.RequestType == sipbody.AliasBindingRequest:
		return s.aliases.ServeBinding(q)
	case rules.HasIndicator(q.Info):
		return s.emergencies.ServeAlert(q)
	case located:
		return s.location.ServeReport(q)
	}
	accepted := []string{"multipart/mixed", names.InfoType, names.CommandType, names.RegroupType, names.LocationType}
	return sip.Refuse(415,
		"this MESSAGE is no affiliation command, regroup, alias binding, emergency request or location report").
		With("Accept", strings.Join(accepted, ", "))
}

// publishPresence chooses the procedure of a presence PUBLISH, which changes groups or functional aliases.
func (s *Server) publishPresence(r *sip.Request) error {
	if r.Remote() != nil {
		return s.publishFromPartner(r)
	}
	q, err := s.decoder.DecodePublish(r, s.presence)
	if err != nil {
		return err
	}
	p, err := q.Presence()
	if err != nil {
		return err
	}
	if target := q.Info.RequestURI; s.db.InPartnerDomain(target) {
		var serving *peering.Peer
		s.db.Store.View(func(st store.Reader) { serving = s.db.ServingPartner(st, q.Service, ident.User(target)) })
		if serving != nil {
			return s.affiliations.Forward(p, serving)
		}
	}
	return r.Commit(func(tx *store.Tx) (sip.Response, error) {
		if p.Document == nil {
			matched, _ := s.presence.Match(tx, r, true) // the procedure matches again, and reports a failure in its order
			p.Aliases = model.TargetOf(matched).Aliases || matched == "" && q.Info.RequestType == sipbody.UserAliasesRequest
		}
		if p.Aliases {
			return s.aliases.Publish(tx, p)
		}
		return s.affiliations.Publish(tx, p)
	})
}

// publishFromPartner chooses the procedure of a partner's PUBLISH, which is about one of our groups or users.
func (s *Server) publishFromPartner(r *sip.Request) error {
	if len(r.Parts()) == 0 {
		return s.owning.Refresh(r)
	}
	q, err := s.decoder.Decode(r)
	if err != nil {
		return err
	}
	if err := cmp.Or(q.RequireTarget(), request.CheckExpires(r)); err != nil {
		return err
	}
	var profile *policy.Profile
	s.db.Store.View(func(st store.Reader) { profile = s.db.Policy.Profile(st, q.Service, ident.User(q.Info.RequestURI)) })
	if profile != nil {
		return s.affiliations.PublishFromPartner(q)
	}
	return s.owning.Publish(q)
}
