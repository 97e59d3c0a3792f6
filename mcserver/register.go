package mcserver

import (
	"cmp"
	"slices"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/sip"
)

// registrations is the server as the SIP edge's Application.
type registrations struct{ *Server }

// Bearer takes a token that opens what the request asks for.
func (s registrations) Bearer(r *sip.Request) (none sip.Bearer, err error) {
	raw, err := sipbody.AccessToken(r)
	if err != nil {
		return none, badBody(err)
	}
	if raw == "" {
		return none, nil
	}
	claims, err := s.verify(raw)
	if err != nil {
		return none, err
	}
	purposes := []token.Purpose{token.Service}
	if event, _ := sipmsg.CutParams(r.Header("Event")); strings.EqualFold(event, "xcap-diff") && r.Method() == "SUBSCRIBE" {
		purposes = []token.Purpose{token.GroupManagement, token.ConfigManagement}
	}
	var users []ident.URI
	for _, svc := range service.All {
		if slices.ContainsFunc(purposes, func(p token.Purpose) bool { return claims.Opens(p, svc) }) {
			users = append(users, ident.URI(claims.Users[svc]))
		}
	}
	if len(users) == 0 {
		return none, authorisationFailed.because("",
			objection("", ruleToken, "the access token needs a service ID and a scope such as %s", purposes[0].Scope(service.MCPTT)))
	}
	return sip.Bearer{URIs: users, Unlimited: opensAll(claims)}, s.needClaimed(r, users)
}

// opensAll reports whether a token is one ID's in every service, with every scope that this node asks for.
func opensAll(claims *token.Claims) bool {
	return !slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return claims.Users[svc] != claims.Users[service.MCPTT] || !claims.Opens(token.Service, svc) ||
			!claims.Opens(token.GroupManagement, svc) || !claims.Opens(token.ConfigManagement, svc)
	})
}

// Taken also holds for a group's ID, and for a member that has no profile yet.
func (s registrations) Taken(r store.Reader, uri ident.URI, bearer []ident.URI) bool {
	for _, svc := range service.All {
		if s.policy.Profile(r, svc, ident.User(uri)) != nil || len(s.policy.GroupsOf(r, svc, ident.User(uri))) > 0 {
			return true
		}
	}
	for key := range s.users.byIdentity.Find(r, uri) {
		if _, id := key.split(); !slices.Contains(bearer, ident.URI(id)) {
			return true
		}
	}
	return s.policy.Group(r, ident.Group(uri)) != nil || s.regroups.Get(r, ident.Group(uri)) != nil
}

// Registering is service authorisation by REGISTER, with one info body for each
// service (TS 24.379 7.3.2).
func (s registrations) Registering(r *sip.Request) (func(*store.Tx, sip.Registration) ([]sip.Part, error), error) {
	var asked []*request
	for _, svc := range service.All {
		if _, ok := r.Part(svc.Names().InfoType); ok {
			q, err := s.readAs(r, svc)
			if err != nil {
				return nil, err
			}
			asked = append(asked, q)
		}
	}
	return func(tx *store.Tx, reg sip.Registration) (parts []sip.Part, err error) {
		if reg.Succeeds != "" {
			s.rebind(tx, reg)
		}
		s.logOffDropped(tx, reg)
		for _, q := range asked {
			more, err := s.authoriseRegistration(tx, q, reg)
			if err != nil {
				return nil, err
			}
			parts = append(parts, more...)
		}
		return parts, nil
	}, nil
}

// rebind moves the devices of a registration, and their positions, to its successor.
func (s *Server) rebind(tx *store.Tx, reg sip.Registration) {
	id := reg.Endpoint.Identity
	old := sip.Endpoint{Identity: id, Binding: reg.Succeeds}
	for _, key := range s.users.byIdentity.Keys(tx, id.URI) {
		svc, user := key.split()
		d := s.edit(tx, svc, user)
		for i := range d.Devices {
			if d.Devices[i].Endpoint.Same(old) {
				d.Devices[i].Endpoint = reg.Endpoint
			}
		}
		d.save()
	}
	if fixes := slices.Clone(s.positions.Get(tx, id.String()).fixes()); len(fixes) > 0 {
		for i := range fixes {
			if fixes[i].From.Same(old) {
				fixes[i].From = reg.Endpoint
			}
		}
		s.positions.Put(tx, id.String(), &positions{fixes})
	}
}

func (s *Server) authoriseRegistration(tx *store.Tx, q *request, reg sip.Registration) ([]sip.Part, error) {
	user, err := s.caller(tx, q)
	if err != nil {
		return nil, nil //nolint:nilerr // with no token it only registers, and may authorise by PUBLISH
	}
	instance, _ := ident.ParseClient(reg.After.Instance())
	client := cmp.Or(q.info.Client, instance)
	if client == "" && (q.bearer == "" || s.speaksFor(reg.Endpoint.Identity, user)) {
		if v := new(s.standingOf(tx, q.svc, user)).unfit(); v.rule != "" {
			return nil, authorisationFailed.because(user, v)
		}
		return nil, nil // there is nothing to bind
	}
	d := s.edit(tx, q.svc, user)
	dev, err := d.admit(cmp.Or(client, ident.Client(user)))
	if err != nil {
		return nil, err
	}
	moved := dev.Endpoint.Binding != reg.Endpoint.Binding
	if dev.Endpoint = reg.Endpoint; client != "" && (!dev.Authorised || moved) {
		d.authorise(dev)
	}
	d.save()
	s.displaceOthers(tx, q, user, dev)
	return d.multipleDevices(), nil
}
