package mcserver

import (
	"context"
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// regroupNews is what the owner of a partner's group says of the regroup that it is in.
type regroupNews struct {
	ID ident.Group `cbor:"1,keyasint,omitempty"` // empty if there is none
	// Template is empty for a temporary group of a GMS, of which no MESSAGE tells.
	Template  ident.Group   `cbor:"2,keyasint,omitempty"`
	Requestor ident.User    `cbor:"3,keyasint,omitempty"`
	Groups    []ident.Group `cbor:"4,keyasint,omitempty"`
	Lowered   bool          `cbor:"5,keyasint,omitempty"`
}

func newsOf(r *policy.RegroupData) regroupNews {
	if r == nil {
		return regroupNews{}
	}
	return regroupNews{r.ID, r.Preconfigured, r.Requestor, r.Constituents[:min(len(r.Constituents), maxConstituents)], r.SecurityLowered}
}

// regroupAbroad gives the regroup to which a device counts as affiliated through
// a partner's group. The partner's word alone never opens a group of ours.
func (d *draft) regroupAbroad(id ident.Group) (into ident.Group, lowered bool) {
	s, svc := d.server, d.standing.svc
	for regroupID, r := range s.regroups.byConstituent.Find(d.tx, id) {
		if g := s.groupOf(d.tx, svc, regroupID); !r.Foreign && g != nil && g.Services[svc] && !g.Disabled {
			return regroupID, false
		}
	}
	c := s.claims.Get(d.tx, memberKeyOf(svc, id, d.standing.user))
	if c == nil || c.Into.ID == "" {
		return "", false
	}
	g := s.policy.Group(d.tx, c.Into.ID)
	if s.ownerOf(d.tx, c.Into.ID) != nil || g != nil && g.Services[svc] && !g.Disabled && slices.Contains(g.Constituents, id) {
		return c.Into.ID, c.Into.Lowered
	}
	return "", false
}

// regroupKnownAs gives what a notice says of a regroup that uses a
// preconfigured group, or nil if the ID is not that of one.
func (d *draft) regroupKnownAs(id ident.Group) *regroup {
	s, svc := d.server, d.standing.svc
	if r := s.regroups.Get(d.tx, id); r != nil {
		return r
	}
	for _, c := range s.claims.byUser.Find(d.tx, scope(svc, d.standing.user)) {
		if c.Into.ID == id && c.Into.Template != "" {
			return &regroup{Service: svc, Template: c.Into.Template, Requestor: c.Into.Requestor, Groups: c.Into.Groups}
		}
	}
	return nil
}

// takeRegroupNews stores the owner's word, and tells the clients that it takes out of a regroup.
func (s *Server) takeRegroupNews(tx *store.Tx, key memberKey, news regroupNews, notified bool) {
	old := s.claims.Get(tx, key)
	if old.Notifies == notified && old.Into.ID == news.ID && old.Into.Lowered == news.Lowered && slices.Equal(old.Into.Groups, news.Groups) {
		return
	}
	s.changeClaim(tx, key, func(c *groupClaim) { c.Into, c.Notifies = news, notified })
	svc, _, user := key.split()
	d := s.edit(tx, svc, user)
	members := d.clientsIn(old.Into.ID)
	if !d.derive() {
		return
	}
	d.save()
	for _, client := range members {
		if dev := d.device(client); old.Into.Template != "" && dev.affiliation(old.Into.ID) == nil {
			s.sendRegroupNotice(tx, dev, sipbody.Info{Service: svc, RequestURI: ident.URI(user)}, &sipbody.Regroup{Remove: true, ID: old.Into.ID, Template: old.Into.Template})
		}
	}
}

// forgetNews keeps the members of a regroup that is going from staying in it
// through a partner's group, until that group's owner has said so too.
func (s *Server) forgetNews(tx *store.Tx, id ident.Group, r *regroup) {
	for _, group := range r.Groups {
		for _, key := range s.claims.byGroup.Keys(tx, scope(r.Service, group)) {
			if s.claims.Get(tx, key).Into.ID == id {
				s.changeClaim(tx, key, func(c *groupClaim) { c.Into = regroupNews{} })
			}
		}
	}
}

// takeRegroupNotice serves the MESSAGE in which the owner of a constituent lists
// its affiliated members that we serve (TS 24.379 16.2.2.4, 16.2.2.5).
func (s *Server) takeRegroupNotice(tx *store.Tx, q *request, asked *sipbody.Regroup) {
	news := regroupNews{ID: asked.ID, Template: asked.Template, Requestor: q.info.CallingUser, Groups: asked.Groups}
	for _, user := range asked.Users {
		for _, key := range s.claims.byUser.Keys(tx, scope(q.svc, user)) {
			_, group, _ := key.split()
			switch c := s.claims.Get(tx, key); {
			case c.Notifies || group.Domain() != q.Remote().Domain:
			case asked.Remove && c.Into.ID == asked.ID:
				s.takeRegroupNews(tx, key, regroupNews{}, false)
			case !asked.Remove && slices.Contains(asked.Groups, group):
				s.takeRegroupNews(tx, key, news, false)
			}
		}
	}
}

// newsKey is one MESSAGE that is gathering its users.
type newsKey struct {
	peer   *peering.Peer
	svc    service.ID
	id     ident.Group
	remove bool
}

// tellPartner adds a user to the MESSAGE by which its server hears of a regroup
// (TS 24.379 16.2.4.1). Like any notice it is sent once.
func (s *Server) tellPartner(tx *store.Tx, info sipbody.Info, body *sipbody.Regroup) {
	user := ident.User(info.RequestURI)
	key := newsKey{s.config.Peers.Partner(user.Domain()), info.Service, body.ID, body.Remove}
	if key.peer == nil {
		return
	}
	info.RequestURI = ident.URI(body.ID)
	s.outbox.after(tx, func() {
		if s.joint.news[key] == nil {
			s.joint.news[key] = new(*body)
			s.outbox.add(func() { s.sendNews(key, info) }) // after the rest of this transaction's users
		}
		s.joint.news[key].Users = append(s.joint.news[key].Users, user)
	})
}

func (s *Server) sendNews(key newsKey, info sipbody.Info) {
	body := s.joint.news[key]
	delete(s.joint.news, key)
	body.Users = slices.Compact(body.Users)
	s.asking.start(key.peer, partnerPatience, func(ctx context.Context) {
		o := s.toPartner(key.peer, info, sip.Part{Type: key.svc.Names().RegroupType, Body: body.Render(key.svc)})
		if response, err := s.config.SIP.Ask(ctx, "MESSAGE", o); err != nil || response.Status >= 300 {
			s.config.Log.Info().Str("group", string(key.id)).Int("status", response.Status).AnErr("reason", err).
				Msgf("the regroup notice was not taken by %s", key.peer)
		}
	})
}
