package mcserver

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// negotiationPatience outlasts the partner's own wait for its user, and is within timer F.
const negotiationPatience = 28 * time.Second

// negotiate passes a request to change affiliations on to its target, and
// relays the answer (TS 24.379 9.2.2.2.8). Nothing changes here: a target that
// agrees publishes for itself.
func (s *Server) negotiate(q *request, command string) error {
	if err := q.needTarget(); err != nil {
		return err
	}
	if err := sipbody.CheckCommand(command); err != nil {
		return badBody(err)
	}
	var (
		caller    ident.User
		endpoints []sip.Endpoint
		home      *peering.Peer
		err       error
	)
	if s.store.View(func(r store.Reader) {
		caller, endpoints, err = s.negotiationTarget(r, q)
		home = s.homeSystemOf(r, q.svc, ident.User(q.info.RequestURI))
	}); err != nil {
		return err
	}
	info := sipbody.Info{Service: q.svc, RequestURI: q.info.RequestURI, CallingUser: caller}
	part := sip.Part{Type: q.svc.Names().CommandType, Body: sipbody.ForRelay(command)}
	if home != nil {
		return s.forward(q, caller, s.toPartner(home, info, part), negotiationPatience)
	}
	s.config.SIP.Send(s.message(endpoints, info, part), func(response sip.Response, err error) {
		switch {
		case err != nil:
			q.Fail(sip.Refuse(480, "%s cannot be reached: %v", info.RequestURI, err))
		case response.Status/100 == 3, response.Status == 401, response.Status == 407, response.Status == 503:
			// These would tell the requester something untrue about this server.
			q.Fail(sip.Refuse(480, "%s answered %d", info.RequestURI, response.Status))
		default:
			q.Respond(response)
		}
	})
	return nil
}

func (s *Server) negotiationTarget(r store.Reader, q *request) (ident.User, []sip.Endpoint, error) {
	caller, err := s.negotiator(r, q)
	if err != nil {
		return "", nil, err
	}
	switch target := s.standingOf(r, q.svc, ident.User(q.info.RequestURI)); {
	case target.home != nil && q.Remote() == nil:
		return caller, nil, nil
	case target.unfit().rule != "":
		return "", nil, s.noSuchTarget(r, caller, &target)
	default:
		return caller, s.endpointsOf(r, q.svc, target.user), nil
	}
}

// negotiator gives the user who asks. The right of a partner's user is its own server's to check.
func (s *Server) negotiator(r store.Reader, q *request) (ident.User, error) {
	if q.Remote() != nil {
		return s.partnerUser(r, q)
	}
	caller, err := s.activeCaller(r, q)
	if err == nil && !caller.profile.Has(policy.RecommendAffiliation) {
		err = forbidden.because(caller.user, lacksRight(caller.user, "allow-recommend-to-affiliate-other-users"))
	}
	return caller.user, err
}
