package mcserver

import (
	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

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
		err       error
	)
	if s.store.View(func(r store.Reader) { caller, endpoints, err = s.negotiationTarget(r, q) }); err != nil {
		return err
	}
	info := sipbody.Info{Service: q.svc, RequestURI: q.info.RequestURI, CallingUser: caller}
	part := sip.Part{Type: q.svc.Names().CommandType, Body: sipbody.ForRelay(command)}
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
	caller, err := s.activeCaller(r, q)
	if err != nil {
		return "", nil, err
	}
	if !caller.profile.Has(policy.RecommendAffiliation) {
		return "", nil, forbidden.because(caller.user, lacksRight(caller.user, "allow-recommend-to-affiliate-other-users"))
	}
	target := s.standingOf(r, q.svc, ident.User(q.info.RequestURI))
	if v := target.unfit(); v.rule != "" {
		return "", nil, userUnknown.because(caller.user, v)
	}
	return caller.user, s.endpointsOf(r, q.svc, target.user), nil
}
