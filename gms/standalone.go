package gms

import (
	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/sip"
)

// StandAlone is for a process with no MC service server, which would otherwise check the tokens in
// SIP requests. Call it before the SIP server starts.
func (s *Server) StandAlone(sipServer *sip.Server) { sipServer.SetApplication(standaloneGMS{s}) }

// FollowServices calls notify with the services of every group, now and after each change. A
// deleted group has none. Call it before the node starts to serve.
func (s *Server) FollowServices(notify func(ident.Group, [service.Count]bool)) {
	follow := func(id ident.Group, _, after *groupRecord) {
		var services [service.Count]bool
		if after != nil {
			services = after.policy.Services
		}
		notify(id, services)
	}
	s.groups.table.Follow(follow)
	for _, id := range s.groups.ids() {
		var record *groupRecord
		s.config.Store.View(func(r store.Reader) { record = s.groups.table.Get(r, id) })
		follow(id, nil, record)
	}
}

// standaloneGMS is the GMS as the SIP server's Application.
type standaloneGMS struct{ *Server }

// Bearer accepts a token that has a group management or a configuration management scope.
func (s standaloneGMS) Bearer(r *sip.Request) (bearer sip.Bearer, err error) {
	claims, err := s.claimsOf(r)
	if claims == nil {
		return bearer, err
	}
	bearer.Unlimited = true
	for _, svc := range service.All {
		groups, configs := claims.Opens(token.GroupManagement, svc), claims.Opens(token.ConfigManagement, svc)
		if groups || configs {
			bearer.URIs = append(bearer.URIs, ident.URI(claims.Users[svc]))
		}
		bearer.Unlimited = bearer.Unlimited && groups && configs && claims.Users[svc] == claims.Users[service.MCPTT]
	}
	return bearer, nil
}

// Taken reports whether the URI is that of a user, of a member that has no profile yet, or of a
// group.
func (s standaloneGMS) Taken(r store.Reader, uri ident.URI, _ []ident.URI) bool {
	return s.Group(r, ident.Group(uri)) != nil || s.isUser(r, uri)
}

// Registering adds nothing: a registration here only proves an identity.
func (standaloneGMS) Registering(*sip.Request) (func(*store.Tx, sip.Registration) ([]sip.Part, error), error) {
	return func(*store.Tx, sip.Registration) ([]sip.Part, error) { return nil, nil }, nil
}

func (standaloneGMS) Unregistered(*store.Tx, sip.Endpoint, bool) {}
