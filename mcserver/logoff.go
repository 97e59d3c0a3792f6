package mcserver

import (
	"slices"
	"strings"

	"mcxd/internal/ident"
	"mcxd/internal/service"
	"mcxd/internal/sipmsg"
	"mcxd/internal/store"
	"mcxd/sip"
)

// logOff ends those devices of a user that match, with their affiliations (TS 24.379 7.3.5).
func (s *Server) logOff(tx *store.Tx, svc service.ID, id ident.User, match func(*device) bool) {
	d := s.edit(tx, svc, id)
	ended := slices.DeleteFunc(slices.Clone(d.Devices), func(v device) bool { return !match(&v) })
	if len(ended) == 0 {
		return
	}
	for i := range ended {
		d.remove(ended[i].ID)
	}
	d.save()
	for i := range ended {
		s.forgetPositions(tx, ended[i].Endpoint.Identity, func(f fix) bool {
			return f.concerns(&ended[i]) && !s.positionInUse(tx, ended[i].Endpoint.Identity, f)
		})
	}
}

// settingsExpired logs off a client that did not refresh its publication.
func (s *Server) settingsExpired(tx *store.Tx, resource sip.Resource) {
	about := subjectOf(resource)
	s.logOff(tx, about.svc, about.user, func(d *device) bool { return d.ID == about.client })
}

// Unregistered logs off the devices of a registration that has ended. The last
// one takes along those that could not be told to belong to any.
func (s registrations) Unregistered(tx *store.Tx, id sip.Identity, binding sip.BindingID, last bool) {
	for _, key := range s.users.byIdentity.Keys(tx, id.URI) {
		svc, user := key.split()
		s.logOff(tx, svc, user, func(d *device) bool {
			return d.Endpoint.Identity == id && (last || d.Endpoint.Binding == binding)
		})
	}
	s.forgetPositions(tx, id, func(f fix) bool { return last || f.Binding == binding })
}

// logOffDropped logs a device off the services that its Contact no longer offers.
func (s *Server) logOffDropped(tx *store.Tx, reg sip.Registration) {
	for _, key := range s.users.byIdentity.Keys(tx, reg.Endpoint.Identity.URI) {
		if svc, user := key.split(); offers(reg.Before, svc) && !offers(reg.After, svc) {
			s.logOff(tx, svc, user, func(d *device) bool { return d.Endpoint.Same(reg.Endpoint) })
		}
	}
}

// offers reports whether a Contact has a feature tag or the ICSI of the service.
func offers(contact sipmsg.Params, svc service.ID) bool {
	for param := range sipmsg.Split(strings.ToLower(string(contact)), ';') {
		name, _, _ := strings.Cut(param, "=")
		if rest, ok := strings.CutPrefix(strings.TrimSpace(name), svc.Names().FeatureTag); ok && (rest == "" || rest[0] == '.') {
			return true
		}
	}
	for icsi := range strings.SplitSeq(contact.Get("+g.3gpp.icsi-ref"), ",") {
		if offered, ok := serviceByICSI(icsi); ok && offered == svc {
			return true
		}
	}
	return false
}

// serviceByICSI takes an ICSI with or without percent-encoding.
func serviceByICSI(icsi string) (service.ID, bool) {
	return service.ByICSI(strings.ReplaceAll(strings.ToLower(icsi), "%3a", ":"))
}
