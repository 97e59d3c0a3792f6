package emergency

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/request"
)

// ReleaseAlerts ends the alerts of a group that is being removed. Call it before the members
// are de-affiliated. An alert must not vanish with a regroup, so it moves to its
// user's constituent, if there is one.
func (s *Emergencies) ReleaseAlerts(tx *store.Tx, svc service.ID, id ident.Group, constituents []ident.Group) {
	keys := s.db.Alerts.ByGroup.Keys(tx, model.Scope(svc, id))
	if len(keys) == 0 {
		return
	}
	groups := append([]ident.Group{id}, constituents...)
	members := slices.Compact(slices.Sorted(slices.Values(s.db.AffiliatedTo(tx, svc, groups...))))
	for _, key := range keys {
		_, _, originator := key.Split()
		moved, into := *s.db.Alerts.Get(tx, key), s.constituentOf(tx, svc, originator, constituents)
		s.options.Alerts.Delete(tx, key)
		for _, member := range members {
			for _, c := range s.db.User(tx, svc, member).AllClients() {
				affiliated := slices.ContainsFunc(groups, func(g ident.Group) bool { return c.Affiliation(g) != nil })
				if affiliated && (member != originator || into == "") {
					s.options.Notices.CancellationTo(tx, key, member, &c)
				}
			}
		}
		if moved.RaisedIn = id; into != "" {
			s.storeAlert(tx, model.MemberKeyOf(svc, into, originator), &moved)
		}
	}
}

// constituentOf returns the constituent to which a user is affiliated, or else one that lists it, or "".
func (s *Emergencies) constituentOf(
	r store.Reader, svc service.ID, user ident.User, all []ident.Group,
) (listing ident.Group) {
	u := s.db.User(r, svc, user)
	for _, id := range all {
		if g := s.db.Policy.Group(r, id); g != nil && g.HasMember(svc, user) {
			if len(u.ClientsIn(id)) > 0 {
				return id
			}
			listing = cmp.Or(listing, id)
		}
	}
	return listing
}

// currentGroupOf returns the group that a request is for. That is the group that it names,
// unless it cancels a moved alert, which the client knows only by the removed regroup.
func (s *Emergencies) currentGroupOf(r store.Reader, q *request.Request, user ident.User) ident.Group {
	named := ident.Group(q.Info.RequestURI)
	if q.Info.Alert == sipbody.False && s.db.Group(r, q.Service, named) == nil {
		for key, alert := range s.db.Alerts.ByUser.Find(r, model.Scope(q.Service, cmp.Or(q.Info.OriginatedBy, user))) {
			if _, current, _ := key.Split(); alert.RaisedIn == named {
				return current
			}
		}
	}
	return named
}
