package mcserver

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/sipstack/sipmsg"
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
	// Clients that only somebody else has named go with the user's last real one.
	for len(d.Devices) > 0 && !slices.ContainsFunc(d.Devices, func(v device) bool { return v.reachable() }) {
		d.remove(d.Devices[0].ID)
	}
	d.save()
	for i := range ended {
		s.forgetPositions(tx, ended[i].Endpoint.Identity, func(f fix) bool {
			return (f.concerns(&ended[i]) || f.From.Binding == "" && f.Client == "") && !s.positionInUse(tx, f)
		})
	}
}

// displaceOthers logs off, from every service, whoever had the device before the
// user that has just shown its token there. Otherwise the newcomer's requests
// could count as that user's.
func (s *Server) displaceOthers(tx *store.Tx, q *request, user ident.User, dev *device) {
	if q.claims == nil {
		return
	}
	at := dev.Endpoint
	for _, key := range s.users.byIdentity.Keys(tx, at.Identity.URI) {
		svc, other := key.split()
		// In a service that the token says nothing of, another ID may be the same person's.
		if named := q.claims.Users[svc]; other == user || other == named || named == "" && s.policy.Profile(tx, q.svc, other) == nil {
			continue
		}
		s.logOff(tx, svc, other, func(d *device) bool {
			return d.Endpoint.Identity == at.Identity && (d.ID == dev.ID || at.Binding != "" && d.Endpoint.Binding == at.Binding)
		})
	}
}

// settingsExpired logs off a client that did not refresh its publication.
func (s *Server) settingsExpired(tx *store.Tx, resource sip.Resource) {
	about := subjectOf(resource)
	s.logOff(tx, about.svc, about.user, func(d *device) bool { return d.ID == about.client })
}

// Unregistered logs off the devices of a registration that has ended.
func (s registrations) Unregistered(tx *store.Tx, ended sip.Endpoint, last bool) {
	for _, key := range s.users.byIdentity.Keys(tx, ended.Identity.URI) {
		svc, user := key.split()
		s.logOff(tx, svc, user, func(d *device) bool { return d.Endpoint.EndsWith(ended, last) })
	}
	s.forgetPositions(tx, ended.Identity, func(f fix) bool { return f.From.EndsWith(ended, last) && !s.positionInUse(tx, f) })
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
