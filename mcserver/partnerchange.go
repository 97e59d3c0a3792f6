package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// forwardChange sends a change in mandatory mode to the partner that serves its
// target (TS 24.379 9.2.2.2.9).
func (s *Server) forwardChange(a *presenceRequest, peer *peering.Peer) (err error) {
	var caller standing
	if s.store.View(func(r store.Reader) { caller, err = s.activeCaller(r, a.request) }); err != nil {
		return err
	}
	if a.aliases {
		return notWithPartner.because(caller.user, objection("", rulePartner, "functional aliases do not cross systems"))
	}
	if err := mayAffiliateOthers(&caller); err != nil {
		return err
	}
	if err := checkForever(a.Request); err != nil {
		return err
	}
	o := asPublish(s.toPartner(peer, sipbody.Info{Service: a.svc, RequestURI: a.info.RequestURI, CallingUser: caller.user}), !a.removal())
	if body, ok := a.Part(sipbody.PresenceType); ok {
		o.Parts = append(o.Parts, sip.Part{Type: sipbody.PresenceType, Body: sipbody.ForRelay(body)})
	}
	if etag := a.Header("SIP-If-Match"); etag != "" {
		o.Headers = append(o.Headers, sip.Header{Name: "SIP-If-Match", Value: etag})
	}
	return s.forward(a.request, caller.user, o, partnerPatience)
}

// sharedWith gives the groups in which a partner may see and change the
// affiliations of our users: its own, and ours whose members it may know.
func (s *Server) sharedWith(r store.Reader, peer *peering.Peer, svc service.ID) func(ident.Group) bool {
	return func(id ident.Group) bool {
		if g := s.policy.Group(r, id); g != nil {
			return peer.ShareMembers && g.PermitsPartner(svc, peer.Domain)
		}
		return s.ownerOf(r, id) == peer
	}
}

// changeForPartner serves a change in mandatory mode that a partner's user has
// asked for. That user's own server has checked its right.
func (s *Server) changeForPartner(q *request) error {
	a, err := readPresence(q)
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		by, err := s.partnerUser(tx, q)
		if err != nil {
			return none, err
		}
		d := s.edit(tx, q.svc, ident.User(q.info.RequestURI))
		switch v := d.standing.unfit(); {
		case a.aliases:
			return none, notWithPartner.because(by, objection("", rulePartner, "functional aliases do not cross systems"))
		case v.rule == ruleNoProfile:
			return none, userUnknown.because(by, v)
		}
		shared := s.sharedWith(tx, q.Remote(), q.svc)
		if at := slices.IndexFunc(a.tuple.Groups, func(id ident.Group) bool { return !shared(id) }); at >= 0 && !a.removal() {
			return none, notWithPartner.because(by, objection(a.tuple.Groups[at], rulePartner,
				"%s may change affiliations only to its own groups, and to those that permit it if share_members is set", q.Remote()))
		}
		return d.publishGroups(a, by, func(dev *device) []ident.Group { return slices.DeleteFunc(dev.groups(), shared) })
	})
}

// asSeenBy gives a user's record with only what a partner may see of it.
func (u *user) asSeenBy(shared func(ident.Group) bool, domain string) *user {
	seen := &user{}
	for _, d := range u.devices() {
		d.Affiliations = slices.DeleteFunc(slices.Clone(d.Affiliations), func(a affiliation) bool { return !shared(a.Group) })
		d.Leaving = slices.DeleteFunc(slices.Clone(d.Leaving), func(id ident.Group) bool { return !shared(id) })
		if d.Published.By.Domain() != domain {
			d.Published = lastPublish{}
		}
		seen.Devices = append(seen.Devices, d)
	}
	return seen
}
