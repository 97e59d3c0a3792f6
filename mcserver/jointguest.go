package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// maxEnded is how many of a partner's removals are remembered.
const maxEnded = 256

// endedRegroups are the latest that one partner has removed. A removal may
// overtake its creation, which must then not take effect.
type endedRegroups struct {
	Latest []endedRegroup `cbor:"1,keyasint"`
}

type endedRegroup struct {
	ID     ident.Group   `cbor:"1,keyasint"`
	Serial store.Instant `cbor:"2,keyasint"`
}

func (e *endedRegroups) all() []endedRegroup {
	if e == nil {
		return nil
	}
	return e.Latest
}

// regroupForPartner serves a partner's regroup MESSAGE: to the owner of a
// constituent (TS 24.379 16.2.4) or, if it lists users, to their server (16.2.2.4).
func (s *Server) regroupForPartner(q *request, body string) error {
	asked, err := sipbody.ReadRegroupOfServer(q.svc, body)
	if err != nil {
		return badBody(err)
	}
	if len(asked.Groups) > maxConstituents {
		return sip.Refuse(400, "a regroup takes at most %d groups, not %d", maxConstituents, len(asked.Groups))
	}
	var refusal error
	err = s.store.Update(func(tx *store.Tx) error {
		switch peer := q.Remote(); {
		case peer.Role != peering.Partner:
			return forbidden.because("", objection(asked.ID, ruleNoRight, "%s cannot ask for this", peer))
		case !asked.Remove && len(asked.Groups) == 0:
			return notWithPartner.because(q.info.CallingUser, objection(asked.ID, rulePartner, "a user regroup does not cross systems"))
		case len(asked.Users) > 0:
			s.takeRegroupNotice(tx, q, asked)
		case asked.Remove:
			refusal = s.leaveRegroup(tx, q, asked.ID) // which is remembered even so
		default:
			if err := s.joinRegroup(tx, q, asked); err != nil {
				return err
			}
		}
		if refusal == nil {
			tx.OnCommit(func() { q.Respond(sip.Response{Status: 200}) })
		}
		return nil
	})
	if err != nil {
		return err
	}
	return refusal
}

func (s *Server) joinRegroup(tx *store.Tx, q *request, asked *sipbody.Regroup) error {
	user, err := s.partnerUser(tx, q)
	if err != nil {
		return err
	}
	peer, id, serial := q.Remote(), asked.ID, q.info.RegroupSerial
	if id.Domain() != peer.Domain {
		return notWithPartner.because(user, objection(id, rulePartner, "the ID of a regroup of %s must be in its domain", peer))
	}
	old := s.regroups.Get(tx, id)
	switch {
	case s.ownerOf(tx, id) != peer, old != nil && serial < old.Serial,
		slices.ContainsFunc(s.joint.ended.Get(tx, peer.Domain).all(), func(e endedRegroup) bool { return e.ID == id && serial != 0 && serial <= e.Serial }):
		return regroupIDInUse.because(user, objection(id, ruleIDInUse, "%s is in use here, or this regroup has been removed already", id))
	case old == nil:
	case serial == old.Serial && old.Service == q.svc && slices.Equal(old.Groups, asked.Groups):
		return nil // it has been asked twice
	default:
		s.dissolveFor(tx, peer, id, "")
	}
	if err := s.checkGuests(tx, q, asked); err != nil {
		return err
	}
	// Our own word that an earlier regroup of this ID is gone must not end this one.
	s.joint.removals.Delete(tx, removalKeyOf(peer.Domain, id))
	s.storeRegroup(tx, id, &regroup{
		Service: q.svc, Template: asked.Template, Requestor: user, Groups: asked.Groups, Partners: []string{peer.Domain}, Foreign: true, Serial: serial,
	})
	return nil
}

// checkGuests checks our groups among the constituents of a partner's regroup.
func (s *Server) checkGuests(r store.Reader, q *request, asked *sipbody.Regroup) error {
	user := q.info.CallingUser
	ours := slices.DeleteFunc(slices.Clone(asked.Groups), func(id ident.Group) bool {
		return s.policy.Group(r, id) == nil && !s.isOwnDomain(q.svc, id.Domain())
	})
	if len(ours) == 0 {
		return noOwner.because(user, objection(asked.ID, ruleNoDomain, "none of the groups is this system's"))
	}
	if v := s.mayBeJoint(r, q.svc, q.Remote().Domain, ours); v.rule != "" {
		return notWithPartner.because(user, v)
	}
	for _, id := range ours {
		if w, v := mayBeConstituent(s.groupOf(r, q.svc, id), id, s.Status(r, id), s.config.RegroupInEmergency); v.rule != "" {
			return w.in(q.svc).because(user, v)
		}
	}
	return nil
}

// leaveRegroup removes a partner's regroup, or one of ours from which the partner has withdrawn its group.
func (s *Server) leaveRegroup(tx *store.Tx, q *request, id ident.Group) error {
	peer, serial, by := q.Remote(), q.info.RegroupSerial, q.info.CallingUser
	if !peer.SpeaksFor(by) {
		by = ""
	}
	if ended, this := s.joint.ended.Get(tx, peer.Domain).all(), (endedRegroup{id, serial}); serial != 0 && !slices.Contains(ended, this) {
		s.joint.ended.Put(tx, peer.Domain, &endedRegroups{append(slices.Clone(ended[max(0, len(ended)+1-maxEnded):]), this)})
	}
	r := s.regroups.Get(tx, id)
	if r == nil || !slices.Contains(r.Partners, peer.Domain) || serial != 0 && serial < r.Serial {
		return noSuchRegroup.because(by, objection(id, ruleNoGroup, "this server shares no such regroup with %s", peer))
	}
	s.dissolveFor(tx, peer, id, by)
	return nil
}

// dissolveFor is dissolve on the word of a partner, which need not be told.
func (s *Server) dissolveFor(tx *store.Tx, peer *peering.Peer, id ident.Group, by ident.User) {
	s.dissolve(tx, id, by)
	s.joint.removals.Delete(tx, removalKeyOf(peer.Domain, id))
}
