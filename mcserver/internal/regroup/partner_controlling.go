package regroup

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// formingLimit rolls back a regroup whose server stopped while it was asking the partners.
const formingLimit = outbound.PartnerTimeout + time.Second

// checkPartner checks that a partner may share a regroup of these groups (TS 23.280 10.2.4.4).
func (s *Regroups) checkPartner(r store.Reader, svc service.ID, domain string, groups []ident.Group) refuse.Reason {
	if peer := s.db.Peers.Partner(domain); peer == nil || !peer.Regroup {
		return refuse.New("", refuse.RulePartner, "the settings allow no regroup with %s", domain)
	}
	for _, id := range groups {
		if g := s.db.Policy.Group(r, id); g != nil && !g.PermitsPartner(svc, domain) {
			return refuse.PartnerNotPermitted(id, domain)
		}
	}
	return refuse.Reason{}
}

// checkPartners is checkPartner for all the partners of a regroup.
func (s *Regroups) checkPartners(st store.Reader, r *model.Regroup) (why refuse.Reason) {
	for _, domain := range r.Partners {
		why = cmp.Or(why, s.checkPartner(st, r.Service, domain, r.Groups))
	}
	return why
}

// addPartners records the partners that own constituents of a new regroup, and checks that they may take part.
func (s *Regroups) addPartners(tx *store.Tx, id ident.Group, r *model.Regroup) refuse.Reason {
	for _, group := range r.Groups {
		if peer := s.db.OwningPartner(tx, group); peer != nil && !slices.Contains(r.Partners, peer.Domain) {
			r.Partners = append(r.Partners, peer.Domain)
		}
	}
	if len(r.Partners) > 0 {
		r.Serial, r.Forming = s.db.Store.Serial(tx), store.Now().Add(formingLimit)
	}
	why := s.checkPartners(tx, r)
	return why.About(cmp.Or(why.Group, id))
}

// partnerMessage returns the MESSAGE that creates or removes a regroup at a partner.
func partnerMessage(
	partners *outbound.Partners, peer *peering.Peer, id ident.Group, r *model.Regroup, remove bool,
) sip.Outbound {
	body := sipbody.Regroup{Remove: remove, ID: id, Template: r.Preconfigured}
	if !remove {
		body.Groups = r.Groups
	}
	info := sipbody.Info{Service: r.Service, RequestURI: ident.URI(id), RegroupSerial: r.Serial}
	if !r.PartnerControls {
		info.CallingUser = r.Requestor
	}
	return partners.Request(peer, info, outbound.RegroupPart(r.Service, &body))
}

// askPartners sends a forming regroup to its partners, and answers its requester
// (TS 24.379 16.2.3.1). The regroup is created only if all accept.
func (s *Regroups) askPartners(id ident.Group, r *model.Regroup, answer func(refusal error)) {
	err := s.options.Partners.Go(s.db.Peers.Partner(r.Partners[0]), outbound.PartnerTimeout, func(ctx context.Context) {
		var requests errgroup.Group
		for _, domain := range r.Partners {
			requests.Go(func() error { return s.askPartner(ctx, s.db.Peers.Partner(domain), id, r) })
		}
		refusal := requests.Wait()
		if err := s.db.Store.Update(func(tx *store.Tx) error {
			outcome := s.finishForming(tx, id, r, refusal)
			tx.OnCommit(func() { answer(outcome) })
			return nil
		}); err != nil {
			answer(err)
		}
	})
	if err != nil { // formingLimit rolls it back
		answer(err)
	}
}

func (s *Regroups) askPartner(ctx context.Context, peer *peering.Peer, id ident.Group, r *model.Regroup) error {
	var response sip.Response
	// Otherwise the partner would find its group still regrouped.
	err := s.removals.sendConflicting(ctx, peer.Domain, append([]ident.Group{id}, r.Groups...))
	if partners := s.options.Partners; err == nil {
		response, err = partners.Ask(ctx, "MESSAGE", partnerMessage(partners, peer, id, r, false))
	}
	switch {
	case err != nil:
		return refuse.Unavailable.Because(r.Requestor, refuse.New(id, refuse.RulePartnerUnreachable, "%v", err))
	case response.Status >= 300:
		return refuse.Warning{Status: 480, Text: outbound.RelayedWarning(response).Text}.Because(r.Requestor,
			refuse.New(id, refuse.RulePartnerRefused, "%s", outbound.DescribeFailure(peer, response)))
	}
	return nil
}

// finishForming completes a forming regroup, or rolls it back. It returns the requester's refusal, if any.
func (s *Regroups) finishForming(tx *store.Tx, id ident.Group, r *model.Regroup, refusal error) error {
	switch stored := s.db.Regroups.Get(tx, id); {
	case stored == nil || stored.Serial != r.Serial:
		return cmp.Or[error](refusal, refuse.Unavailable.Because(r.Requestor,
			refuse.New(id, refuse.RuleNoGroup, "regroup %s was removed while it was being formed", id)))
	case refusal != nil:
		s.remove(tx, id, "")
	default:
		formed := *stored
		formed.Forming = 0
		s.put(tx, id, &formed)
	}
	return refusal
}
