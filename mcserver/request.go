package mcserver

import (
	"cmp"
	"slices"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// request is a SIP request with what every MC request has.
type request struct {
	*sip.Request
	svc     service.ID
	info    *sipbody.Info // empty if the request has none
	hasInfo bool
	bearer  ident.User    // whom its access token is for, if it has one
	claims  *token.Claims // of that token
}

// read finds a request's service, reads its info body and checks its token.
func (s *Server) read(r *sip.Request) (*request, error) {
	svc, err := serviceOf(r)
	if err != nil {
		return nil, err
	}
	return s.readAs(r, svc)
}

func (s *Server) readAs(r *sip.Request, svc service.ID) (*request, error) {
	q := &request{Request: r, svc: svc}
	if body, ok := r.Part(svc.Names().InfoType); ok {
		var err error
		if q.info, err = sipbody.ReadInfo(svc, body); err != nil {
			return nil, badBody(err)
		}
		q.hasInfo = true
	} else {
		q.info = &sipbody.Info{Service: svc}
	}
	inHeader, _ := sipbody.Bearer(r.Header("Authorization"))
	if raw := cmp.Or(q.info.AccessToken, inHeader); raw != "" {
		claims, err := s.verify(raw)
		if err != nil {
			return nil, err
		}
		if !claims.Opens(token.Service, svc) {
			return nil, authorisationFailed.because(claims.Users[svc],
				objection("", ruleToken, "the access token needs the scope %s and the claim %s_id", token.Service.Scope(svc), svc))
		}
		q.bearer, q.claims = claims.Users[svc], claims
	}
	return q, s.fetchFor(q)
}

func (s *Server) verify(raw string) (*token.Claims, error) {
	claims, err := s.config.Tokens.Verify(raw)
	if err != nil {
		return nil, authorisationFailed.because("", verdict{rule: ruleToken, reason: err.Error()})
	}
	return claims, nil
}

// serviceOf goes by the ICSI, asserted or preferred, and else by the types of the bodies.
func serviceOf(r *sip.Request) (service.ID, error) {
	var inBodies []service.ID
	for _, svc := range service.All {
		names := svc.Names()
		if slices.ContainsFunc(r.Parts(), func(p sip.Part) bool {
			return p.Type == names.InfoType || p.Type == names.CommandType || p.Type == names.LocationType || p.Type == names.RegroupType
		}) {
			inBodies = append(inBodies, svc)
		}
	}
	for _, header := range [...]string{"P-Asserted-Service", "P-Preferred-Service"} {
		for _, icsi := range r.List(header) {
			svc, ok := serviceByICSI(icsi)
			if ok && len(inBodies) > 0 && !slices.Contains(inBodies, svc) {
				return 0, sip.Refuse(400, "%s names %s, but the body is for %s", header, svc.Names().Title, inBodies[0].Names().Title)
			}
			if ok {
				return svc, nil
			}
		}
	}
	if len(inBodies) == 0 {
		return 0, sip.Refuse(400, "this is no MC request: it has neither an MC service in P-Preferred-Service nor a body such as %s", service.MCPTT.Names().InfoType)
	}
	return inBodies[0], nil
}

// needTarget refuses a request that does not say whom or what it is about.
func (q *request) needTarget() error {
	switch {
	case !q.hasInfo:
		return sip.Refuse(400, "there is no %s body", q.svc.Names().InfoType)
	case q.info.RequestURI == "":
		return sip.Refuse(400, "the %s-info body has no <%[1]s-request-uri>", q.svc)
	}
	return nil
}

func (q *request) locationPart() (string, bool) {
	if body, ok := q.Part(q.svc.Names().LocationType); ok {
		return body, true
	}
	return q.Part(sipbody.BareLocationType)
}

// caller finds the user behind a request: the bearer of its token, a user that
// is bound to its SIP identity, or the user whose MC ID that identity is.
func (s *Server) caller(r store.Reader, q *request) (ident.User, error) {
	if peer := q.Remote(); peer != nil { // a token in a peer's body acts for no user of ours
		return "", notWithPartner.because(q.info.CallingUser,
			objection("", rulePartner, "%s cannot ask for this: only affiliation, dynamic data and group regroup cross systems", peer))
	}
	if q.bearer != "" {
		return q.bearer, nil
	}
	sender := q.Sender()
	var bound, here []ident.User
	for key, u := range s.users.byIdentity.Find(r, sender.URI) {
		if svc, id := key.split(); svc == q.svc && u.boundTo(sender) {
			if d := u.device(q.info.Client); d != nil && d.Endpoint.Identity == sender {
				return id, nil
			}
			bound = append(bound, id)
		}
	}
	if len(bound) > 1 { // users that share a SIP identity, each on a device of its own
		from := q.Endpoint(r, "", "")
		here = slices.DeleteFunc(slices.Clone(bound), func(id ident.User) bool {
			return !slices.ContainsFunc(s.users.Get(r, scope(q.svc, id)).Devices, func(d device) bool { return d.Endpoint.Same(from) })
		})
	}
	self, target := ident.User(sender.URI), ident.User(q.info.RequestURI)
	isSelf := s.speaksFor(sender, self) && s.policy.Profile(r, q.svc, self) != nil
	switch {
	case len(here) == 1:
		return here[0], nil
	case slices.Contains(bound, target) || isSelf && target == self:
		return target, nil
	case len(bound) == 1:
		return bound[0], nil
	case len(bound) > 1:
		return "", userUnknown.because("", objection("", ruleNoProfile, "several users are bound to %s: name the client in <%s-client-id>", sender.URI, q.svc))
	case isSelf:
		return self, nil
	}
	return "", userUnknown.because("", objection("", ruleNoProfile,
		"no %s user is bound to %s: store a user profile, and authorise with an access token", q.svc.Names().Title, sender.URI))
}

// speaksFor reports whether a SIP identity is the user's with no token or binding.
func (s *Server) speaksFor(id sip.Identity, user ident.User) bool {
	return !s.config.RequireToken && id == sip.Identity{URI: ident.URI(user)}
}

// activeCaller is caller for what needs a profile that is enabled.
func (s *Server) activeCaller(r store.Reader, q *request) (standing, error) {
	id, err := s.caller(r, q)
	if err != nil {
		return standing{}, err
	}
	caller := s.standingOf(r, q.svc, id)
	switch v := caller.unfit(); v.rule {
	case "":
		return caller, nil
	case ruleNoProfile:
		return caller, userUnknown.because(id, v)
	default:
		return caller, forbidden.because(id, v)
	}
}
