package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// enforcer applies a change of policy in the transaction that stores it, so that
// no state is ever seen, or left by a crash, that the policy forbids
// (TS 23.280 10.1.5.3a, 10.8.4.4). It is also how the server hears of the GMS's
// regroups (10.1.5.6.4).
type enforcer struct{ *Server }

func (s enforcer) GroupChanged(tx *store.Tx, id ident.Group, before, after *policy.Group) {
	s.yieldToGMS(tx, id, after)
	s.dissolveOrphans(tx, id, after)
	related := s.relatedTo(tx, id, before, after)
	for _, svc := range service.All {
		if before != nil && (after == nil || !after.Services[svc]) {
			s.releaseAlerts(tx, svc, id, before.Constituents)
		}
		s.enforceAll(tx, svc, s.affectedBy(tx, svc, id, before, after))
		s.affiliateRegroupedUsers(tx, svc, before, after)
		for _, group := range related {
			s.forgetGroup(tx, svc, group)
		}
	}
}

// affectedBy lists the users for whom a group's new policy may change something.
func (s *Server) affectedBy(tx *store.Tx, svc service.ID, id ident.Group, before, after *policy.Group) []ident.User {
	affected := s.affiliatedTo(tx, svc, id)
	inRegroup := s.regroups.containing(tx, id) != ""
	for _, g := range [...]*policy.Group{before, after} {
		inRegroup = inRegroup || g != nil && (g.Temporary || len(g.Regrouped) > 0)
	}
	if after != nil && !after.Disabled && !inRegroup {
		affected = slices.DeleteFunc(affected, func(user ident.User) bool { return after.HasMember(svc, user) })
	}
	for _, g := range [...]*policy.Group{before, after} {
		if fenced(g) {
			affected = slices.AppendSeq(affected, g.Members(svc))
		}
		if g != nil {
			affected = append(affected, s.affiliatedTo(tx, svc, g.Constituents...)...)
		}
	}
	for _, r := range s.regroups.byTemplate.Find(tx, id) {
		if r.Service == svc {
			affected = append(affected, s.usersOf(tx, r)...)
		}
	}
	return affected
}

func (s *Server) affiliatedTo(r store.Reader, svc service.ID, groups ...ident.Group) (users []ident.User) {
	for _, group := range groups {
		for key := range s.users.in(r, svc, group) {
			_, user := key.split()
			users = append(users, user)
		}
	}
	return users
}

// affiliateRegroupedUsers affiliates the new members of a user regroup at the
// GMS, if the server is set to (TS 23.280 10.2.3).
func (s *Server) affiliateRegroupedUsers(tx *store.Tx, svc service.ID, before, after *policy.Group) {
	if !s.config.AffiliateRegroupedUsers || after == nil || !after.Temporary {
		return
	}
	for user := range after.Members(svc) {
		if d := s.edit(tx, svc, user); len(d.Devices) > 0 && (before == nil || !before.HasMember(svc, user)) {
			for i := range d.Devices {
				d.join(&d.Devices[i], after.ID)
			}
			d.save()
		}
	}
}

// forgetGroup drops what the server holds for a group that has gone, or for
// users that are no longer its members. Their alerts stay until they are cancelled.
func (s *Server) forgetGroup(tx *store.Tx, svc service.ID, id ident.Group) {
	g, key := s.groupOf(tx, svc, id), scope(svc, id)
	exists := g != nil && g.Services[svc]
	if !exists {
		s.emergencies.Delete(tx, key)
	}
	s.bindings.prune(tx, key, func(user ident.User) bool { return exists && g.hasMember(user) })
}

func (s enforcer) ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, _, after *policy.Profile) {
	s.enforceAll(tx, svc, []ident.User{user})
	s.reviewBindings(tx, svc, user, after)
	if after == nil {
		s.logOff(tx, svc, user, func(*device) bool { return true })
	}
}

// enforceAll applies the rules to each of the users, once. It reorders them.
func (s *Server) enforceAll(tx *store.Tx, svc service.ID, users []ident.User) {
	slices.Sort(users)
	for _, user := range slices.Compact(users) {
		if s.users.Get(tx, scope(svc, user)) != nil {
			s.edit(tx, svc, user).enforce()
		}
	}
}

// enforce ends what the rules no longer allow, and saves the draft if need be.
func (d *draft) enforce() {
	if len(d.server.unknownPolicy(d.tx, d.standing.svc, d.standing.user, &d.user)) > 0 {
		return // nothing ends for want of policy
	}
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
	if deactivated := d.reviewAliases(); moved || deactivated || len(ended) > 0 || d.derive() {
		d.save()
	}
}
