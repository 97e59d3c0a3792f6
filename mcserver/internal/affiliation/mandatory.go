package affiliation

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

func mayAffiliateOthers(caller *rules.UserPolicy) error {
	if why := caller.CheckRight(policy.AffiliateOthers, "allow-request-to-affiliate-other-users"); why.Refused() {
		return refuse.Forbidden.Because(caller.User, why)
	}
	return nil
}

// noSuchTarget refuses a remote change for a user that this server cannot serve.
func noSuchTarget(caller, target *rules.UserPolicy) error {
	if why := caller.CheckDomain(ident.URI(target.User)); target.Profile == nil && why.Refused() {
		return refuse.NoControllingFunction.Because(caller.User, why.About(""))
	}
	return refuse.UserUnknown.Because(caller.User, target.CheckProfile())
}

// Forward sends a change in mandatory mode to the partner that serves its target (TS 24.379 9.2.2.2.9).
func (s *Affiliations) Forward(p *request.Presence, peer *peering.Peer) (err error) {
	var caller rules.UserPolicy
	if s.db.Store.View(func(r store.Reader) { caller, err = p.ActiveCaller(r) }); err != nil {
		return err
	}
	if p.Aliases {
		return refuse.AliasAcrossSystems(caller.User, "")
	}
	if err := cmp.Or(mayAffiliateOthers(&caller), request.CheckExpires(p.SIP())); err != nil {
		return err
	}
	info := sipbody.Info{Service: p.Service, RequestURI: p.Info.RequestURI, CallingUser: caller.User}
	o := outbound.AsPublish(s.partners.Request(peer, info), !p.IsRemoval())
	if body, ok := p.Part(sipbody.PresenceType); ok {
		o.Parts = append(o.Parts, sip.Part{Type: sipbody.PresenceType, Body: sipbody.ForRelay(body)})
	}
	if etag := p.Header("SIP-If-Match"); etag != "" {
		o.Headers = append(o.Headers, sip.Header{Name: "SIP-If-Match", Value: etag})
	}
	return s.partners.Forward(p.SIP(), caller.User, o, outbound.PartnerTimeout)
}

// PublishFromPartner serves a change in mandatory mode that a partner's user asks for.
// That user's own server has checked its right.
func (s *Affiliations) PublishFromPartner(q *request.Request) error {
	p, err := q.Presence()
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		by, err := q.PartnerUser(tx)
		if err != nil {
			return none, err
		}
		e := s.records.Begin(tx, q.Service, ident.User(q.Info.RequestURI))
		switch why := e.Policy.CheckProfile(); {
		case p.Aliases:
			return none, refuse.AliasAcrossSystems(by, "")
		case why.Rule == refuse.RuleNoProfile:
			return none, refuse.UserUnknown.Because(by, why)
		}
		shared := s.db.SharedWith(tx, q.Remote(), q.Service)
		for _, id := range p.Tuple.Groups {
			if !shared(id) && !p.IsRemoval() {
				return none, refuse.NotWithPartner.Because(by, refuse.New(id, refuse.RulePartner,
					"%s may change affiliations only to its own groups, and to those that permit it if share_members is set",
					q.Remote()))
			}
		}
		return s.replace(tx, e, p, by, func(c *model.Client) []ident.Group { return slices.DeleteFunc(c.Groups(), shared) })
	})
}

// Change affiliates one client to a group, or de-affiliates it, for an administrator. It does not save.
func (s *Affiliations) Change(
	r store.Reader, e *userrecord.Edit, c *model.Client, group ident.Group, leave bool,
) refuse.Reason {
	user := e.Policy.User
	switch current := c.Affiliation(group); {
	case (current == nil) == leave:
		return refuse.Reason{}
	case !leave:
		return e.AffiliateToAny(c, group)
	case current.ViaRegroup:
		return refuse.New(group, refuse.RuleTemporary,
			"%s is in %s by a regroup; de-affiliate it from the constituent, or tear the regroup down", user, group)
	}
	wanted := s.keepRequired(r, e, c, slices.DeleteFunc(c.Groups(), func(id ident.Group) bool { return id == group }))
	if slices.Contains(wanted, group) {
		return refuse.New(group, refuse.RuleMustStay, "%s holds a functional alias that must stay affiliated to %s",
			user, group)
	}
	e.ReplaceAffiliations(c, wanted)
	return refuse.Reason{}
}
