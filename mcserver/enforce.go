package mcserver

import (
	"slices"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/service"
	"mcxd/internal/store"
)

// enforcer applies a change of policy in the transaction that stores it, so that
// no state is ever seen, or left by a crash, that the policy forbids
// (TS 23.280 10.1.5.3a, 10.8.4.4).
type enforcer struct{ *Server }

func (s enforcer) GroupChanged(tx *store.Tx, id ident.Group, before, after *policy.Group) {
	for _, svc := range service.All {
		for _, user := range s.affectedBy(tx, svc, id, before, after) {
			s.edit(tx, svc, user).enforce()
		}
	}
	tx.OnCommit(func() {
		for _, svc := range service.All {
			s.groupCommitted(svc, id)
		}
	})
}

// affectedBy lists the users for whom a group's new policy may change something.
func (s *Server) affectedBy(tx *store.Tx, svc service.ID, id ident.Group, before, after *policy.Group) []ident.User {
	var affected []ident.User
	for key := range s.users.byGroup.Find(tx, scope(svc, id)) {
		if _, user := key.split(); after == nil || after.Disabled || !after.HasMember(svc, user) {
			affected = append(affected, user)
		}
	}
	for _, g := range [...]*policy.Group{before, after} {
		if !fenced(g) {
			continue
		}
		for user := range g.Members(svc) {
			if s.users.Get(tx, scope(svc, user)) != nil {
				affected = append(affected, user)
			}
		}
	}
	slices.Sort(affected)
	return slices.Compact(affected)
}

func (s enforcer) ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, _, after *policy.Profile) {
	s.edit(tx, svc, user).enforce()
	if after == nil {
		s.logOff(tx, svc, user, func(*device) bool { return true })
	}
	tx.OnCommit(func() { s.wake(topicOf(svc, user)) })
}

// enforce ends the affiliations that the rules no longer allow, and saves the draft if need be.
func (d *draft) enforce() {
	moved := d.track()
	ended := d.standing.review(&d.user)
	for i := range d.Devices {
		dev := &d.Devices[i]
		verdicts := ended[dev.ID]
		dev.Affiliations = slices.DeleteFunc(slices.Clone(dev.Affiliations), func(a affiliation) bool {
			return slices.ContainsFunc(verdicts, func(v verdict) bool { return v.group == a.Group })
		})
		d.report("de-affiliated", dev.ID, verdicts)
	}
	if moved || len(ended) > 0 {
		d.save()
	}
}
