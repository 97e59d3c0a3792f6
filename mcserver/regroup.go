package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

const (
	// maxRegroups bounds the regroups that one user has created and not removed.
	maxRegroups = 256
	// maxConstituents bounds a group regroup, whose notices each list all of them.
	maxConstituents = 128
)

// serveRegroup creates or removes a regroup that uses a preconfigured group
// (TS 24.379 16.2, 16.3). The checks and the change are one transaction, which
// the GMS's temporary groups also wait their turn for: of two requests that
// share a constituent, the second sees the first.
func (s *Server) serveRegroup(q *request, body string) error {
	if q.Remote() != nil {
		return s.regroupForPartner(q, body)
	}
	asked, err := sipbody.ReadRegroup(q.svc, body)
	if err != nil {
		return badBody(err)
	}
	if count := len(asked.Groups); count == 1 || count > maxConstituents {
		return sip.Refuse(400, "a regroup takes from 2 to %d groups, not %d", maxConstituents, count)
	}
	return s.store.Update(func(tx *store.Tx) error {
		caller, err := s.activeCaller(tx, q)
		switch {
		case err != nil:
			return err
		case !caller.profile.Has(policy.Regroup):
			refusal := mayNotCreateRegroup
			if asked.Remove {
				refusal = mayNotRemoveRegroup
			}
			return refusal.because(caller.user, lacksRight(caller.user, "allow-regroup").about(asked.ID))
		}
		return s.changeRegroup(tx, &caller, asked, func(refusal error) {
			if refusal != nil {
				q.Fail(refusal)
			} else {
				q.Respond(sip.Response{Status: 200})
			}
		})
	})
}

// changeRegroup creates or removes a regroup. If the transaction commits, answer
// gets the outcome: at once, or when the partners that take part have given theirs.
func (s *Server) changeRegroup(tx *store.Tx, caller *standing, asked *sipbody.Regroup, answer func(refusal error)) error {
	change := s.createRegroup
	if asked.Remove {
		change = s.removeRegroup
	}
	if err := change(tx, caller, asked); err != nil {
		return err
	}
	if r := s.regroups.Get(tx, asked.ID); r != nil && r.Forming != 0 {
		tx.OnCommit(func() { s.form(asked.ID, r, answer) })
	} else {
		tx.OnCommit(func() { answer(nil) })
	}
	return nil
}

func (s *Server) createRegroup(tx *store.Tx, caller *standing, asked *sipbody.Regroup) error {
	svc, id := caller.svc, asked.ID
	if v := mayBeTemplate(s.policy.Group(tx, asked.Template), asked.Template, svc); v.rule != "" {
		return unavailable.because(caller.user, v)
	}
	if peer := s.ownerOf(tx, id); peer != nil {
		return regroupIDInUse.because(caller.user, objection(id, ruleIDInUse, "%s is in the domain of %s: choose an ID in this system's", id, peer))
	}
	if s.groupOf(tx, svc, id) != nil || s.regroups.Get(tx, id) != nil || s.namesSomebody(tx, ident.URI(id)) {
		return regroupIDInUse.because(caller.user, objection(id, ruleIDInUse, "%s is already a group, a user, an alias or a PSI: choose another ID", id))
	}
	if len(s.regroups.byRequestor.Keys(tx, caller.user)) >= maxRegroups {
		return unavailable.because(caller.user, objection(id, ruleRegroupLimit, "%s has %d regroups, which is the limit: remove one first", caller.user, maxRegroups))
	}
	for _, constituent := range asked.Groups {
		if w, v := s.mayRegroup(tx, caller, constituent); v.rule != "" {
			return w.because(caller.user, v)
		}
	}
	r := &regroup{Service: svc, Template: asked.Template, Requestor: caller.user, Groups: asked.Groups}
	if err := s.enlist(tx, id, r, asked.Users); err != nil {
		return err
	}
	if v := s.invitePartners(tx, id, r); v.rule != "" {
		return notWithPartner.because(caller.user, v)
	}
	s.storeRegroup(tx, id, r)
	return nil
}

// enlist gives a user regroup its users. It stands if any of them can be served.
// A partner's user is refused: it exists, and its absence would go unnoticed.
func (s *Server) enlist(tx *store.Tx, id ident.Group, r *regroup, users []ident.User) error {
	var unknown []verdict
	for _, user := range users {
		switch member := s.standingOf(tx, r.Service, user); {
		case member.home != nil:
			return notWithPartner.because(r.Requestor, objection(id, rulePartner,
				"%s is a user of %s, and a user regroup does not cross systems: regroup a group that it is in", user, member.home))
		case member.profile == nil:
			unknown = append(unknown, member.unfit().about(id))
		default:
			r.Users = append(r.Users, user)
		}
	}
	if len(r.Groups)+len(r.Users) == 0 {
		return unavailable.because(r.Requestor, objection(id, ruleNoProfile, "none of the users has a %s user profile", r.Service.Names().Title))
	}
	s.edit(tx, r.Service, r.Requestor).report("left out of a regroup", "", unknown)
	return nil
}

// mayRegroup checks a constituent, as far as this server can.
func (s *Server) mayRegroup(r store.Reader, caller *standing, id ident.Group) (warning, verdict) {
	g := s.groupOf(r, caller.svc, id)
	w, v := mayBeConstituent(g, id, s.Status(r, id), s.config.RegroupInEmergency)
	switch {
	case g != nil:
	case s.ownerOf(r, id) != nil:
		return warning{}, verdict{}
	default:
		if strange := s.strange(r, caller.svc, caller.user, ident.URI(id)); strange.rule != "" {
			return noOwner, strange
		}
	}
	// The constituent's owner refuses with 403, and the regroup's turns that into 480.
	return warning{480, w.in(caller.svc).text}, v
}

func (s *Server) storeRegroup(tx *store.Tx, id ident.Group, r *regroup) {
	r.fillRoster()
	s.regroups.Put(tx, id, r)
	s.enforceAll(tx, r.Service, s.usersOf(tx, r))
}

func (s *Server) namesSomebody(r store.Reader, id ident.URI) bool {
	return callIDForm.MatchString(id.Name()) || slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return id == s.config.PSI[svc] || s.policy.Profile(r, svc, ident.User(id)) != nil || s.policy.ServiceConfig(r, svc).Aliases[id] != nil
	})
}

func mayBeTemplate(g *policy.Group, id ident.Group, svc service.ID) verdict {
	switch {
	case g == nil:
		return objection(id, ruleNoGroup, "there is no preconfigured group %s", id)
	case !g.Services[svc]:
		return lacksService(id, svc)
	case g.Disabled:
		return isDisabled(id)
	case g.Temporary:
		return objection(id, ruleTemporary, "%s is a temporary group, and cannot be the preconfigured one", id)
	}
	return verdict{}
}

// mayBeConstituent holds the rules of TS 23.280 10.2.4.4 and TS 22.280 6.6.2.2.
func mayBeConstituent(g *group, id ident.Group, status policy.Status, allowInEmergency bool) (warning, verdict) {
	switch {
	case g == nil:
		return noGroupDocument, noSuchGroup(id)
	case g.Temporary:
		return forbidden, objection(id, ruleTemporary, "%s is a temporary group or a regroup, and cannot be regrouped", id)
	case !g.Services[g.svc]:
		return noGroupDocument, lacksService(id, g.svc)
	case g.Disabled:
		return groupDisabled, isDisabled(id)
	case g.PreconfiguredOnly:
		return forbidden, isPreconfigured(id)
	case len(g.Regrouped) > 0:
		return groupRegrouped, isRegrouped(id, g.Regrouped[0].Into)
	case status.RegroupedInto != "":
		return groupRegrouped, isRegrouped(id, status.RegroupedInto)
	case status.InEmergency() && !allowInEmergency:
		return constituentInEmergency, objection(id, ruleEmergency, "group %s is in the emergency state", id)
	}
	return warning{}, verdict{}
}

func (s *Server) removeRegroup(tx *store.Tx, caller *standing, asked *sipbody.Regroup) error {
	id := asked.ID
	switch r := s.regroups.Get(tx, id); {
	case s.ownerOf(tx, id) != nil:
		return notWithPartner.because(caller.user, objection(id, rulePartner, "%s is a partner's: it is removed in that system", id))
	case r == nil || r.Service != caller.svc:
		return noSuchRegroup.because(caller.user, objection(id, ruleNoGroup,
			"%s is no %s regroup of this server; a temporary group is torn down at the GMS", id, caller.svc.Names().Title))
	case s.Status(tx, id).InEmergency():
		return regroupInEmergency.in(caller.svc).because(caller.user, objection(id, ruleEmergency, "regroup %s is in the emergency state: cancel that first", id))
	}
	s.dissolve(tx, id, caller.user)
	return nil
}

// dissolve removes a regroup, and tells its members.
func (s *Server) dissolve(tx *store.Tx, id ident.Group, by ident.User) {
	r := s.regroups.Get(tx, id)
	s.releaseAlerts(tx, r.Service, id, r.Groups)
	if r.Forming == 0 {
		s.tellOfRemoval(tx, id, r, by)
	}
	s.forgetNews(tx, id, r)
	s.regroups.Delete(tx, id)
	s.enforceAll(tx, r.Service, s.affiliatedTo(tx, r.Service, id))
	s.forgetGroup(tx, r.Service, id)
}

// dissolveBecause is dissolve on the server's own account.
func (s *Server) dissolveBecause(tx *store.Tx, id ident.Group, v verdict) {
	s.dissolve(tx, id, "")
	s.outbox.after(tx, func() {
		s.config.Log.Info().Str("group", string(id)).Str("rule", string(v.rule)).Str("reason", v.reason).Msg("regroup removed")
	})
}

// dissolveOrphans removes the regroups that have lost their template or a
// constituent (TS 24.379 16.2.3.3).
func (s *Server) dissolveOrphans(tx *store.Tx, id ident.Group, after *policy.Group) {
	for _, regroupID := range append(s.regroups.byTemplate.Keys(tx, id), s.regroups.byConstituent.Keys(tx, id)...) {
		switch r := s.regroups.Get(tx, regroupID); {
		case r == nil:
		case r.Foreign && !slices.Contains(r.Groups, id): // its template is the partner's
		case after == nil || !after.Services[r.Service] || after.Temporary:
			s.dissolveBecause(tx, regroupID, objection(regroupID, ruleNoGroup, "it rests on %s, which is gone or has lost the service", id))
		case s.stillJoint(tx, r).rule != "":
			s.dissolveBecause(tx, regroupID, s.stillJoint(tx, r))
		}
	}
}
