package regroup

import (
	"cmp"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// maxEnded is how many of a partner's removals are remembered.
const maxEnded = 256

// endedRegroups lists the regroups that one partner has removed most recently. A removal
// may overtake its creation, which must then not take effect.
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

// servePartner serves a partner's regroup MESSAGE. It is for the non-controlling function
// (TS 24.379 16.2.4) or, if it lists users, for their participating function (16.2.2.4).
func (s *Regroups) servePartner(q *request.Request, body string) error {
	asked, err := sipbody.ReadRegroupOfServer(q.Service, body)
	if err != nil {
		return refuse.BadBody(err)
	}
	if len(asked.Groups) > model.MaxConstituents {
		return sip.Refuse(403, "a regroup takes at most %d groups, not %d", model.MaxConstituents, len(asked.Groups))
	}
	var refusal error
	err = s.db.Store.Update(func(tx *store.Tx) error {
		switch peer := q.Remote(); {
		case peer.Role != peering.Partner:
			return refuse.Forbidden.Because("", refuse.New(asked.ID, refuse.RuleNoRight, "%s cannot ask for this", peer))
		case !asked.Remove && len(asked.Groups) == 0:
			return refuse.NotWithPartner.Because(q.Info.CallingUser,
				refuse.New(asked.ID, refuse.RulePartner, "a user regroup does not cross systems"))
		case len(asked.Users) > 0:
			s.options.Serving.ApplyRegroupMessage(tx, q, asked)
		case asked.Remove:
			refusal = s.removeForPartner(tx, q, asked.ID) // even a refused removal is remembered
		default:
			if err := s.createForPartner(tx, q, asked); err != nil {
				return err
			}
		}
		if refusal == nil {
			tx.OnCommit(func() { q.Respond(sip.Response{Status: 200}) })
		}
		return nil
	})
	return cmp.Or(err, refusal)
}

func (s *Regroups) createForPartner(tx *store.Tx, q *request.Request, asked *sipbody.Regroup) error {
	user, err := q.PartnerUser(tx)
	if err != nil {
		return err
	}
	peer, id, serial := q.Remote(), asked.ID, q.Info.RegroupSerial
	if id.Domain() != peer.Domain {
		return refuse.NotWithPartner.Because(user,
			refuse.New(id, refuse.RulePartner, "the ID of a regroup of %s must be in its domain", peer))
	}
	removedAlready := slices.ContainsFunc(s.ended.Get(tx, peer.Domain).all(), func(e endedRegroup) bool {
		return e.ID == id && serial != 0 && serial <= e.Serial
	})
	switch old := s.db.Regroups.Get(tx, id); {
	case s.db.OwningPartner(tx, id) != peer, old != nil && serial < old.Serial, removedAlready:
		return refuse.RegroupIDInUse.Because(user,
			refuse.New(id, refuse.RuleIDInUse, "%s is in use here, or this regroup has been removed already", id))
	case old == nil:
	case serial == old.Serial && old.Service == q.Service && slices.Equal(old.Groups, asked.Groups):
		return nil // the partner has sent it twice
	default:
		s.remove(tx, id, "")
	}
	if err := s.checkOwnConstituents(tx, q, asked); err != nil {
		return err
	}
	// Our removal of an earlier regroup with this ID must not end this one.
	s.removals.cancel(tx, peer.Domain, id)
	s.put(tx, id, &model.Regroup{
		Service: q.Service, Preconfigured: asked.Template, Requestor: user, Groups: asked.Groups,
		Partners: []string{peer.Domain}, PartnerControls: true, Serial: serial,
	})
	return nil
}

// checkOwnConstituents checks our groups among the constituents of a partner's regroup.
func (s *Regroups) checkOwnConstituents(r store.Reader, q *request.Request, asked *sipbody.Regroup) error {
	svc, user := q.Service, q.Info.CallingUser
	ours := slices.DeleteFunc(slices.Clone(asked.Groups), func(id ident.Group) bool {
		return s.db.Policy.Group(r, id) == nil && !s.db.IsOwnDomain(svc, id.Domain())
	})
	if len(ours) == 0 {
		return refuse.NoControllingFunction.Because(user,
			refuse.New(asked.ID, refuse.RuleNoDomain, "none of the groups is this system's"))
	}
	if why := s.checkPartner(r, svc, q.Remote().Domain, ours); why.Refused() {
		return refuse.NotWithPartner.Because(user, why)
	}
	for _, id := range ours {
		w, why := rules.MayBeConstituent(s.db.Group(r, svc, id), id, s.db.Status(r, id), s.options.AllowInEmergency)
		if why.Refused() {
			return w.In(svc).Because(user, why)
		}
	}
	return nil
}

// removeForPartner removes a partner's regroup, or one of ours from which the partner has withdrawn its group.
func (s *Regroups) removeForPartner(tx *store.Tx, q *request.Request, id ident.Group) error {
	peer, serial, by := q.Remote(), q.Info.RegroupSerial, q.Info.CallingUser
	if !peer.SpeaksFor(by) {
		by = ""
	}
	ended, this := s.ended.Get(tx, peer.Domain).all(), endedRegroup{id, serial}
	if serial != 0 && !slices.Contains(ended, this) {
		s.ended.Put(tx, peer.Domain, &endedRegroups{append(slices.Clone(ended[max(0, len(ended)+1-maxEnded):]), this)})
	}
	r := s.db.Regroups.Get(tx, id)
	if r == nil || !slices.Contains(r.Partners, peer.Domain) || serial != 0 && serial < r.Serial {
		return refuse.NoSuchRegroup.Because(by,
			refuse.New(id, refuse.RuleNoGroup, "this server shares no such regroup with %s", peer))
	}
	s.remove(tx, id, by)
	s.removals.cancel(tx, peer.Domain, id) // this partner knows already
	return nil
}
