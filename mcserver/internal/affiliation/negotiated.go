package affiliation

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// negotiationTimeout is longer than a partner's own wait for its user, and shorter than timer F.
const negotiationTimeout = 28 * time.Second

// Negotiate relays a MESSAGE that asks a user to change its affiliations, and then the
// response (TS 24.379 9.2.2.2.8). Nothing changes here: a target that agrees publishes for itself.
func (s *Affiliations) Negotiate(q *request.Request, command string) error {
	if err := q.RequireTarget(); err != nil {
		return err
	}
	if err := sipbody.CheckCommand(command); err != nil {
		return refuse.BadBody(err)
	}
	var (
		caller    ident.User
		endpoints []sip.Endpoint
		serving   *peering.Peer
		err       error
	)
	if s.db.Store.View(func(r store.Reader) {
		caller, endpoints, err = s.findTarget(r, q)
		serving = s.db.ServingPartner(r, q.Service, ident.User(q.Info.RequestURI))
	}); err != nil {
		return err
	}
	info := sipbody.Info{Service: q.Service, RequestURI: q.Info.RequestURI, CallingUser: caller}
	part := sip.Part{Type: q.Service.Names().CommandType, Body: sipbody.ForRelay(command)}
	if serving != nil {
		return s.partners.Forward(q.Request, caller, s.partners.Request(serving, info, part), negotiationTimeout)
	}
	s.clients.Send(endpoints, info, []sip.Part{part}, func(response sip.Response, err error) {
		switch {
		case err != nil:
			q.Fail(sip.Refuse(480, "%s cannot be reached: %v", info.RequestURI, err))
		case outbound.IsAboutTheHop(response.Status):
			q.Fail(sip.Refuse(480, "%s answered %d", info.RequestURI, response.Status))
		default:
			q.Respond(response)
		}
	})
	return nil
}

// findTarget returns the requester, and the endpoints of a target that this server serves.
func (s *Affiliations) findTarget(r store.Reader, q *request.Request) (ident.User, []sip.Endpoint, error) {
	caller, err := s.requester(r, q)
	if err != nil {
		return "", nil, err
	}
	switch target := s.db.UserPolicy(r, q.Service, ident.User(q.Info.RequestURI)); {
	case target.Partner != "" && q.Remote() == nil:
		return caller.User, nil, nil
	case target.CheckProfile().Refused():
		return "", nil, noSuchTarget(&caller, &target)
	default:
		return caller.User, s.db.EndpointsOf(r, q.Service, target.User), nil
	}
}

// requester returns the user who asks. The right of a partner's user is checked by its own server.
func (s *Affiliations) requester(r store.Reader, q *request.Request) (rules.UserPolicy, error) {
	if q.Remote() != nil {
		user, err := q.PartnerUser(r)
		return s.db.UserPolicy(r, q.Service, user), err
	}
	caller, err := q.ActiveCaller(r)
	if err != nil {
		return caller, err
	}
	if why := caller.CheckRight(policy.RecommendAffiliation, "allow-recommend-to-affiliate-other-users"); why.Refused() {
		return caller, refuse.Forbidden.Because(caller.User, why)
	}
	return caller, nil
}
