package regroup

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
)

func (s *Regroups) removeOnRequest(tx *store.Tx, by *rules.UserPolicy, asked *sipbody.Regroup) error {
	id := asked.ID
	switch r := s.db.Regroups.Get(tx, id); {
	case by.IsPartnerGroup(id):
		return refuse.NotWithPartner.Because(by.User,
			refuse.New(id, refuse.RulePartner, "%s is a partner's: it is removed in that system", id))
	case r == nil || r.Service != by.Service:
		return refuse.NoSuchRegroup.Because(by.User, refuse.New(id, refuse.RuleNoGroup,
			"%s is no %s regroup of this server; a temporary group is torn down at the GMS", id, by.Service.Names().Title))
	case s.db.Status(tx, id).InEmergency():
		return refuse.RegroupInEmergency.In(by.Service).Because(by.User,
			refuse.New(id, refuse.RuleEmergency, "regroup %s is in the emergency state: cancel that first", id))
	}
	s.remove(tx, id, by.User)
	return nil
}

// remove removes a regroup, and notifies its members. by is empty if the server itself removes it.
func (s *Regroups) remove(tx *store.Tx, id ident.Group, by ident.User) {
	r := s.db.Regroups.Get(tx, id)
	s.options.Emergencies.ReleaseAlerts(tx, r.Service, id, r.Groups)
	if r.Forming == 0 {
		s.announceRemoval(tx, id, r, by)
	}
	s.options.Serving.ForgetRegroup(tx, id, r)
	s.options.Regroups.Delete(tx, id)
	s.options.Records.Enforce(tx, r.Service, s.db.AffiliatedTo(tx, r.Service, id)...)
	s.options.Emergencies.GroupChanged(tx, r.Service, id)
	s.options.Aliases.GroupChanged(tx, r.Service, id)
}

// removeBecause removes a regroup that policy no longer allows, and logs why.
func (s *Regroups) removeBecause(tx *store.Tx, id ident.Group, why refuse.Reason) {
	s.remove(tx, id, "")
	s.options.Outbox.After(tx, func() {
		refusallog.New(s.options.Log.Info()).Group(string(id)).Msg("regroup removed", string(why.Rule), why.Text)
	})
}

// announceRemoval finds the members by the regroup's own lists, because nobody counts as
// affiliated to it while its preconfigured group is disabled.
func (s *Regroups) announceRemoval(tx *store.Tx, id ident.Group, r *model.Regroup, by ident.User) {
	body := sipbody.Regroup{Remove: true, ID: id, Template: r.Preconfigured}
	inRegroup := func(a model.Affiliation) bool {
		return a.Group == id || a.Remote == "" && slices.Contains(r.Groups, a.Group)
	}
	for _, user := range s.db.UsersOf(tx, r) {
		if member := s.db.UserPolicy(tx, r.Service, user); member.CheckProfile().Refused() && member.Partner == "" {
			continue
		}
		info := sipbody.Info{Service: r.Service, RequestURI: ident.URI(user), CallingUser: by}
		for _, c := range s.db.User(tx, r.Service, user).AllClients() {
			if len(r.Users) > 0 || slices.ContainsFunc(c.Affiliations, inRegroup) {
				s.options.Notices.Regroup(tx, &c, info, &body)
			}
		}
	}
}

// GroupChanged removes the regroups that a new group document rules out. after is nil if it was deleted.
func (s *Regroups) GroupChanged(tx *store.Tx, id ident.Group, after *policy.Group) {
	s.yieldToGMS(tx, id, after)
	regroups := &s.db.Regroups
	for _, regroupID := range append(regroups.ByPreconfigured.Keys(tx, id), regroups.ByConstituent.Keys(tx, id)...) {
		switch r := regroups.Get(tx, regroupID); {
		case r == nil:
		case r.PartnerControls && !slices.Contains(r.Groups, id): // its preconfigured group is the partner's
		case after == nil || !after.Services[r.Service] || after.Temporary: // TS 24.379 16.2.3.3
			s.removeBecause(tx, regroupID,
				refuse.New(regroupID, refuse.RuleNoGroup, "it depends on %s, which is gone or has lost the service", id))
		default:
			if why := s.checkPartners(tx, r); why.Refused() {
				s.removeBecause(tx, regroupID, why)
			}
		}
	}
}

// yieldToGMS removes a regroup that took the same constituent or the same ID as the GMS did.
// That can happen when the GMS is another process, and the two requests cross.
func (s *Regroups) yieldToGMS(tx *store.Tx, id ident.Group, after *policy.Group) {
	if after == nil {
		return
	}
	crossed, text := id, "the GMS has a group with its ID"
	if len(after.Regrouped) > 0 && s.db.Regroups.Get(tx, id) == nil {
		crossed = s.db.Regroups.Containing(tx, id)
		text = "the GMS has regrouped " + string(id) + " into " + string(after.Regrouped[0].Into)
	}
	if s.db.Regroups.Get(tx, crossed) != nil {
		s.removeBecause(tx, crossed, refuse.Reason{Group: crossed, Rule: refuse.RuleCrossed, Text: text})
	}
}

// ReviewPartners removes the regroups across systems that the settings no longer allow.
func (s *Regroups) ReviewPartners(tx *store.Tx) {
	forbidden := map[ident.Group]refuse.Reason{}
	for id, r := range s.db.Regroups.All(tx) {
		if why := s.checkPartners(tx, r); why.Refused() {
			forbidden[id] = why
		}
	}
	for id, why := range forbidden {
		s.removeBecause(tx, id, why)
	}
}
