package mcserver

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
)

// releaseAlerts ends the alerts of a group that is going, before its members are
// de-affiliated. A call for help must not vanish with a regroup: it goes on in
// its user's constituent, if there is one.
func (s *Server) releaseAlerts(tx *store.Tx, svc service.ID, id ident.Group, constituents []ident.Group) {
	keys := s.alerts.byGroup.Keys(tx, scope(svc, id))
	if len(keys) == 0 {
		return
	}
	groups := append([]ident.Group{id}, constituents...)
	members := slices.Compact(slices.Sorted(slices.Values(s.affiliatedTo(tx, svc, groups...))))
	for _, key := range keys {
		_, _, originator := key.split()
		moved, home := *s.alerts.Get(tx, key), s.homeOf(tx, svc, originator, constituents)
		s.alerts.Delete(tx, key)
		for _, member := range members {
			ended := sipbody.Info{Service: svc, RequestURI: ident.URI(member), CallingGroup: id, Alert: sipbody.False, OriginatedBy: originator}
			for _, dev := range s.users.Get(tx, scope(svc, member)).devices() {
				in := slices.ContainsFunc(groups, func(g ident.Group) bool { return dev.affiliation(g) != nil })
				if in && (member != originator || home == "") {
					s.tell(tx, &dev, "the cancellation of an alert", ended)
				}
			}
		}
		if moved.RaisedIn = id; home != "" {
			s.storeAlert(tx, memberKeyOf(svc, home, originator), &moved)
		}
	}
}

// homeOf gives the constituent to which a user is affiliated, or else one that lists it, or "".
func (s *Server) homeOf(r store.Reader, svc service.ID, id ident.User, constituents []ident.Group) (home ident.Group) {
	u := s.users.Get(r, scope(svc, id))
	for _, constituent := range constituents {
		if g := s.policy.Group(r, constituent); g != nil && g.HasMember(svc, id) {
			if len(u.clientsIn(constituent)) > 0 {
				return constituent
			}
			home = cmp.Or(home, constituent)
		}
	}
	return home
}

// alertNowIn gives the group that a cancellation is for. The user's client knows
// a moved alert only by the regroup in which it raised it.
func (s *Server) alertNowIn(r store.Reader, q *request, user ident.User) ident.Group {
	named := ident.Group(q.info.RequestURI)
	if q.info.Alert == sipbody.False && s.groupOf(r, q.svc, named) == nil {
		for key, record := range s.alerts.byUser.Find(r, scope(q.svc, cmp.Or(q.info.OriginatedBy, user))) {
			if _, home, _ := key.split(); record.RaisedIn == named {
				return home
			}
		}
	}
	return named
}
