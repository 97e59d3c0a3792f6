package partner

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/request"
)

func regroupStatusOf(r *policy.RegroupData) model.RegroupStatus {
	if r == nil {
		return model.RegroupStatus{}
	}
	return model.RegroupStatus{
		ID: r.ID, Preconfigured: r.Preconfigured, Requestor: r.Requestor, SecurityLowered: r.SecurityLowered,
		Groups: r.Constituents[:min(len(r.Constituents), model.MaxConstituents)],
	}
}

// setRegroupStatus stores what the owning server says about the group's regroup, and sends
// the removal MESSAGE to the clients that are no longer in their regroup.
func (s *Serving) setRegroupStatus(tx *store.Tx, key model.MemberKey, status model.RegroupStatus, inNotify bool) {
	stored := s.table.Get(tx, key)
	old := stored.Regroup
	if stored.RegroupInNotify == inNotify && old.ID == status.ID && old.SecurityLowered == status.SecurityLowered &&
		slices.Equal(old.Groups, status.Groups) {
		return
	}
	s.update(tx, key, func(a *model.RemoteAffiliation) { a.Regroup, a.RegroupInNotify = status, inNotify })
	svc, _, user := key.Split()
	e := s.options.Records.Begin(tx, svc, user)
	members := e.ClientsIn(old.ID)
	if !e.UpdateRegroups() {
		return
	}
	e.Save()
	for _, id := range members {
		if c := e.Client(id); old.Preconfigured != "" && c.Affiliation(old.ID) == nil {
			s.options.Notices.Regroup(tx, c, sipbody.Info{Service: svc, RequestURI: ident.URI(user)},
				&sipbody.Regroup{Remove: true, ID: old.ID, Template: old.Preconfigured})
		}
	}
}

// ForgetRegroup clears the status of a regroup that is being removed. Otherwise its members
// would stay in it through a partner's group, until that group's owning server reports the removal too.
func (s *Serving) ForgetRegroup(tx *store.Tx, id ident.Group, r *model.Regroup) {
	for _, group := range r.Groups {
		for _, key := range s.db.RemoteAffiliations.ByGroup.Keys(tx, model.Scope(r.Service, group)) {
			if s.table.Get(tx, key).Regroup.ID == id {
				s.update(tx, key, func(a *model.RemoteAffiliation) { a.Regroup = model.RegroupStatus{} })
			}
		}
	}
}

// ApplyRegroupMessage serves the MESSAGE in which the owning server of a constituent lists
// its affiliated members that this server serves (TS 24.379 16.2.2.4, 16.2.2.5).
func (s *Serving) ApplyRegroupMessage(tx *store.Tx, q *request.Request, body *sipbody.Regroup) {
	status := model.RegroupStatus{
		ID: body.ID, Preconfigured: body.Template, Requestor: q.Info.CallingUser, Groups: body.Groups,
	}
	for _, user := range body.Users {
		for _, key := range s.db.RemoteAffiliations.ByUser.Keys(tx, model.Scope(q.Service, user)) {
			_, group, _ := key.Split()
			switch a := s.table.Get(tx, key); {
			case a.RegroupInNotify || group.Domain() != q.Remote().Domain:
			case body.Remove && a.Regroup.ID == body.ID:
				s.setRegroupStatus(tx, key, model.RegroupStatus{}, false)
			case !body.Remove && slices.Contains(body.Groups, group):
				s.setRegroupStatus(tx, key, status, false)
			}
		}
	}
}
