package mcserver

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/sip"
)

// formingLimit undoes a regroup whose server stopped while it asked the partners.
const formingLimit = partnerPatience + time.Second

// removal is the stored intent to tell one partner that a joint regroup, one
// with constituents in more than one system, is gone.
type removal struct {
	Regroup regroup `cbor:"1,keyasint"`
}

// removalKey is the partner's domain and the regroup's ID.
type removalKey string

func removalKeyOf(domain string, id ident.Group) removalKey {
	return removalKey(domain + " " + string(id))
}

func (k removalKey) split() (string, ident.Group) {
	domain, id, _ := strings.Cut(string(k), " ")
	return domain, ident.Group(id)
}

// joint is the tables of joint regroups.
type joint struct {
	removals *store.Table[removalKey, removal]
	// inTheWay finds the removals by partner, and by the regroup's ID or a constituent.
	inTheWay *store.Index[removalKey, removalKey, removal]
	ended    *store.Table[string, endedRegroups] // by the partner's domain
	news     map[newsKey]*sipbody.Regroup        // only the outbox's worker uses it
}

func (s *Server) loadJointRegroups() (err error) {
	j := &s.joint
	if j.removals, err = store.NewTable[removalKey, removal](s.store, "partner-regroup-removal", nil); err != nil {
		return err
	}
	if j.ended, err = store.NewTable[string, endedRegroups](s.store, "partner-regroup-ended", nil); err != nil {
		return err
	}
	j.news = map[newsKey]*sipbody.Regroup{}
	j.inTheWay = store.NewIndex(j.removals, func(key removalKey, r *removal) []removalKey {
		terms := []removalKey{key}
		for _, group := range r.Regroup.Groups {
			domain, _ := key.split()
			terms = append(terms, removalKeyOf(domain, group))
		}
		return terms
	})
	s.regroups.OnWrite(func(tx *store.Tx, id ident.Group, before, after *regroup) {
		if after == nil {
			for _, domain := range before.Partners {
				j.removals.Put(tx, removalKeyOf(domain, id), &removal{*before})
			}
		}
	})
	s.timers = append(s.timers, store.NewExpiry(s.regroups.Table, func(r *regroup) store.Instant { return r.Forming },
		func(tx *store.Tx, id ident.Group, _ *regroup) { s.dissolve(tx, id, "") }).Sweep)
	runner := reconciler.New(reconciler.Config[removalKey, removal]{
		Store: s.store, Table: j.removals, Log: s.config.Log, Attempt: s.sendRemoval,
		Lane: func(key removalKey, _ *removal) string { domain, _ := key.split(); return domain },
	})
	s.onStart, s.onClose = append(s.onStart, runner.Start), append(s.onClose, runner.Close)
	return nil
}

// mayBeJoint checks that a partner may share a regroup of these groups (TS 23.280 10.2.4.4).
func (s *Server) mayBeJoint(r store.Reader, svc service.ID, domain string, groups []ident.Group) verdict {
	if peer := s.config.Peers.Partner(domain); peer == nil || !peer.Regroup {
		return objection("", rulePartner, "the settings allow no regroup with %s", domain)
	}
	for _, id := range groups {
		if g := s.policy.Group(r, id); g != nil && !g.PermitsPartner(svc, domain) {
			return notPermitted(id, domain)
		}
	}
	return verdict{}
}

// stillJoint is mayBeJoint for all the partners of a regroup.
func (s *Server) stillJoint(st store.Reader, r *regroup) (v verdict) {
	for _, domain := range r.Partners {
		v = cmp.Or(v, s.mayBeJoint(st, r.Service, domain, r.Groups))
	}
	return v
}

func (s *Server) reviewJointRegroups(tx *store.Tx) {
	forbidden := map[ident.Group]verdict{}
	for id, r := range s.regroups.All(tx) {
		if v := s.stillJoint(tx, r); v.rule != "" {
			forbidden[id] = v
		}
	}
	for id, v := range forbidden {
		s.dissolveBecause(tx, id, v)
	}
}

func (s *Server) regroupMessage(peer *peering.Peer, id ident.Group, r *regroup, remove bool) sip.Outbound {
	body := sipbody.Regroup{Remove: remove, ID: id, Template: r.Template}
	if !remove {
		body.Groups = r.Groups
	}
	info := sipbody.Info{Service: r.Service, RequestURI: ident.URI(id), RegroupSerial: r.Serial}
	if !r.Foreign {
		info.CallingUser = r.Requestor
	}
	return s.toPartner(peer, info, sip.Part{Type: r.Service.Names().RegroupType, Body: body.Render(r.Service)})
}

// sendRemoval is done with any answer that is not passing: 163 says that there is nothing to remove.
func (s *Server) sendRemoval(ctx context.Context, key removalKey, owed *removal) error {
	domain, id := key.split()
	if peer := s.config.Peers.Partner(domain); peer != nil {
		response, err := s.config.SIP.Ask(ctx, "MESSAGE", s.regroupMessage(peer, id, &owed.Regroup, true))
		if err != nil {
			return err
		}
		if passing(response.Status) {
			return errors.New(answerOf(peer, response))
		}
	}
	return s.store.Update(func(tx *store.Tx) error {
		if now := s.joint.removals.Get(tx, key); now != nil && now.Regroup.Serial == owed.Regroup.Serial {
			s.joint.removals.Delete(tx, key)
		}
		return nil
	})
}

// form asks the partners for a regroup that is stored as forming, and answers
// its requester (TS 24.379 16.2.3.1). It stands only if all accept.
func (s *Server) form(id ident.Group, r *regroup, answer func(refusal error)) {
	first := s.config.Peers.Partner(r.Partners[0])
	started := s.asking.start(first, partnerPatience, func(ctx context.Context) {
		var asks errgroup.Group
		for _, domain := range r.Partners {
			asks.Go(func() error { return s.askToJoin(ctx, s.config.Peers.Partner(domain), id, r) })
		}
		refusal := asks.Wait()
		if err := s.store.Update(func(tx *store.Tx) error { s.conclude(tx, id, r, refusal, answer); return nil }); err != nil {
			answer(err)
		}
	})
	if !started { // formingLimit undoes it
		answer(tooBusy(first))
	}
}

func (s *Server) askToJoin(ctx context.Context, peer *peering.Peer, id ident.Group, r *regroup) error {
	owed := map[removalKey]*removal{}
	s.store.View(func(st store.Reader) {
		for _, group := range append([]ident.Group{id}, r.Groups...) {
			for key, earlier := range s.joint.inTheWay.Find(st, removalKeyOf(peer.Domain, group)) {
				owed[key] = earlier
			}
		}
	})
	var (
		response sip.Response
		err      error
	)
	for key, earlier := range owed { // or the partner would find its group regrouped
		err = cmp.Or(err, s.sendRemoval(ctx, key, earlier))
	}
	if err == nil {
		response, err = s.config.SIP.Ask(ctx, "MESSAGE", s.regroupMessage(peer, id, r, false))
	}
	switch {
	case err != nil:
		return unavailable.because(r.Requestor, objection(id, rulePartnerSilent, "%v", err))
	case response.Status >= 300:
		return warning{480, relayed(response).text}.because(r.Requestor, objection(id, rulePartnerRefused, "%s", answerOf(peer, response)))
	}
	return nil
}

// conclude makes a forming regroup stand, or undoes it.
func (s *Server) conclude(tx *store.Tx, id ident.Group, r *regroup, refusal error, answer func(error)) {
	switch now := s.regroups.Get(tx, id); {
	case now == nil || now.Serial != r.Serial:
		refusal = cmp.Or[error](refusal, unavailable.because(r.Requestor, objection(id, ruleNoGroup, "regroup %s was removed while it was being formed", id)))
	case refusal != nil:
		s.dissolve(tx, id, "")
	default:
		formed := *now
		formed.Forming = 0
		s.storeRegroup(tx, id, &formed)
	}
	tx.OnCommit(func() { answer(refusal) })
}

// invitePartners notes the partners that own constituents of a new regroup, and checks that they may.
func (s *Server) invitePartners(tx *store.Tx, id ident.Group, r *regroup) verdict {
	for _, group := range r.Groups {
		if peer := s.ownerOf(tx, group); peer != nil && !slices.Contains(r.Partners, peer.Domain) {
			r.Partners = append(r.Partners, peer.Domain)
		}
	}
	if len(r.Partners) > 0 {
		s.lastSerial = max(store.Now(), s.lastSerial+1)
		r.Serial, r.Forming = s.lastSerial, store.Now().Add(formingLimit)
	}
	v := s.stillJoint(tx, r)
	return v.about(cmp.Or(v.group, id))
}
