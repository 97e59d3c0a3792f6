package gms

import (
	"slices"

	"mcxd/gms/internal/access"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// UseBindings lets an asserted IMPU stand for the user who has authorised there, unless
// Config.RequireToken is set. Call it before the node starts to serve.
func (s *Server) UseBindings(source policy.BindingSource) { s.bindings = source }

// assertedCaller returns the user behind a list of identities, whatever their order. With the others of
// their implicit registration sets, the first that fits wins: the XUI of the request, an MC service ID,
// an IMPU at which one user has authorised, and a SIP URI.
func (s *Server) assertedCaller(asserted []ident.URI, xui string) (who *access.Caller) {
	s.config.Store.View(func(r store.Reader) {
		if s.sip != nil {
			asserted = s.sip.Associated(r, asserted...)
		}
		at := slices.Index(asserted, ident.URI(xui))
		if at < 0 {
			at = slices.IndexFunc(asserted, func(uri ident.URI) bool { return s.isPrivileged(uri) || s.isUser(r, uri) })
		}
		if at < 0 {
			who = s.boundCaller(r, asserted)
			at = slices.IndexFunc(asserted, func(uri ident.URI) bool { return uri.Domain() != "" })
		}
		if who == nil {
			who = access.FromIdentity(asserted[max(at, 0)])
		}
	})
	return who
}

func (s *Server) isPrivileged(uri ident.URI) bool {
	return slices.Contains(s.config.Servers, uri) || slices.Contains(s.config.KeyServers, uri)
}

// isUser reports whether the URI has a profile, or is a member of a group.
func (s *Server) isUser(r store.Reader, uri ident.URI) bool {
	user := ident.User(uri)
	return len(s.groups.byMember.Keys(r, user)) > 0 ||
		slices.ContainsFunc(service.All[:], func(svc service.ID) bool { return s.Profile(r, svc, user) != nil })
}

// boundCaller returns the user who has authorised at one of the IMPUs, in the services for which it has,
// or nil. A binding never confers the rights of a server.
func (s *Server) boundCaller(r store.Reader, impus []ident.URI) *access.Caller {
	if s.bindings == nil || s.config.RequireToken {
		return nil
	}
	for _, impu := range impus {
		who := &access.Caller{}
		for _, svc := range service.All {
			users := s.bindings.UsersAt(r, svc, impu, false)
			if len(users) == 1 && !s.isPrivileged(ident.URI(users[0])) {
				who.IDs[svc], who.Groups[svc], who.Configs[svc] = users[0], true, true
			}
		}
		if who.ID() != "" {
			return who
		}
	}
	return nil
}
