package mcserver

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/sip"
)

const (
	// pendingLimit is how long a client sees affiliating or deaffiliating.
	pendingLimit = 10 * time.Second
	// echoPatience is how long the NOTIFY with our p-id may take.
	echoPatience = time.Second
)

// groupClaim is the serving side's record of one user in a partner's group
// (TS 24.379 9.2.2.2.6, 9.2.2.2.7). The clients are in the user's own record:
// each change of them starts a turn, in which the whole list is published.
//
// It outlives the last client by afterlife, and so does its subscription, which
// shows a PUBLISH that the owner has applied late.
type groupClaim struct {
	Phase phase  `cbor:"1,keyasint,omitempty"`
	PID   string `cbor:"2,keyasint"` // of this turn
	// Until is when waiting clients are given up or, once it is settled, when the
	// list is published again or the record goes.
	Until    store.Instant `cbor:"3,keyasint,omitempty"`
	Accepted store.Instant `cbor:"4,keyasint,omitempty"`
	// Into is the regroup of which the owner says the group is a constituent.
	Into regroupNews `cbor:"5,keyasint,omitzero"`
	// Notifies says that this owner's NOTIFYs have Into. They come in order, so
	// its MESSAGEs are then not needed.
	Notifies bool `cbor:"6,keyasint,omitempty"`
}

// phase is how far a turn has come. The values are stored.
type phase uint8

const (
	publishing phase = iota
	accepted         // the owner has answered 2xx
	settled
)

func (s *Server) loadClaims() (err error) {
	if s.claims, err = loadMemberTable[groupClaim](s, "partner-affiliation"); err != nil {
		return err
	}
	s.users.OnWrite(s.noteClaims)
	s.owners.following = map[memberKey]*ownerFollower{}
	s.claims.Follow(func(key memberKey, before, after *groupClaim) {
		if after == nil {
			s.owners.drop(key)
		} else if before == nil && after.Phase == settled { // as after a restore
			s.followOwner(key, after.PID, false)
		}
	})
	s.store.FollowLead(s.followOwners)
	s.timers = append(s.timers, store.NewExpiry(s.claims.Table, func(c *groupClaim) store.Instant { return c.Until }, s.claimDue).Sweep)
	runner := reconciler.New(reconciler.Config[memberKey, groupClaim]{
		Store: s.store, Table: s.claims.Table, Log: s.config.Log, Attempt: s.pursueClaim,
		Owed: func(c *groupClaim) bool { return c.Phase != settled },
		Lane: func(key memberKey, _ *groupClaim) string { _, group, _ := key.split(); return group.Domain() },
	})
	s.onStart, s.onClose = append(s.onStart, s.followOwners, runner.Start), append(s.onClose, runner.Close)
	return nil
}

// claimed lists the clients that are affiliating or affiliated to a partner's group.
func (u *user) claimed(group ident.Group) (clients []ident.Client) {
	for i := range u.devices() {
		if a := u.Devices[i].affiliation(group); a != nil && a.Remote != "" {
			clients = append(clients, u.Devices[i].ID)
		}
	}
	return clients
}

// noteClaims stores the intent with the change that causes it, whatever that is.
func (s *Server) noteClaims(tx *store.Tx, key userKey, before, after *user) {
	var groups []ident.Group
	for _, u := range [...]*user{before, after} {
		for i := range u.devices() {
			for _, a := range u.Devices[i].Affiliations {
				if a.Remote != "" {
					groups = append(groups, a.Group)
				}
			}
		}
	}
	slices.Sort(groups)
	for _, group := range slices.Compact(groups) {
		if svc, id := key.split(); !slices.Equal(before.claimed(group), after.claimed(group)) {
			s.startTurn(tx, memberKeyOf(svc, group, id))
		}
	}
}

func (s *Server) startTurn(tx *store.Tx, key memberKey) {
	next := &groupClaim{PID: rand.Text(), Until: store.Now().Add(pendingLimit)}
	if old := s.claims.Get(tx, key); old != nil {
		next.Into, next.Notifies = old.Into, old.Notifies
	}
	s.claims.Put(tx, key, next)
}

// noteLeaving shows as deaffiliating the partners' groups that a device has left.
func (d *draft) noteLeaving(dev, was *device) {
	if was == nil {
		return
	}
	for _, a := range was.Affiliations {
		if a.Remote != "" && a.Group != d.decided && dev.affiliation(a.Group) == nil {
			dev.Leaving = append(slices.Clip(dev.Leaving), a.Group)
		}
	}
	if len(dev.Leaving) > 0 {
		dev.Leaving = slices.DeleteFunc(slices.Clone(dev.Leaving), func(g ident.Group) bool { return g == d.decided || dev.affiliation(g) != nil })
	}
}

// decide ends the waiting of all the user's clients in a partner's group, and
// saves the draft. Those to which there is no objection are affiliated.
func (d *draft) decide(group ident.Group, object func(ident.Client, sipbody.Status) verdict) {
	changed := false
	for i := range d.Devices {
		dev := &d.Devices[i]
		changed = changed || slices.Contains(dev.Leaving, group)
		if a := dev.affiliation(group); a == nil || a.Remote == "" {
			continue
		}
		dev.Affiliations = slices.Clone(dev.Affiliations)
		a := dev.affiliation(group)
		v, event := object(dev.ID, a.Remote), "de-affiliated"
		if a.Remote == sipbody.Affiliating {
			a.Remote, changed, event = sipbody.Affiliated, true, "refused"
		}
		if v.rule != "" {
			dev.Affiliations, changed = slices.DeleteFunc(dev.Affiliations, func(a affiliation) bool { return a.Group == group }), true
			d.report(event, dev.ID, []verdict{v})
		}
	}
	if changed {
		d.decided = group
		d.save()
	}
}

// endClaim takes the group from all the user's clients.
func (s *Server) endClaim(tx *store.Tx, key memberKey, why verdict) {
	svc, group, user := key.split()
	s.edit(tx, svc, user).decide(group, func(ident.Client, sipbody.Status) verdict { return why })
}

// changeClaim stores a changed copy of a claim that is there.
func (s *Server) changeClaim(tx *store.Tx, key memberKey, change func(*groupClaim)) {
	if old := s.claims.Get(tx, key); old != nil {
		c := *old
		change(&c)
		s.claims.Put(tx, key, &c)
	}
}

func (s *Server) clientsOf(r store.Reader, key memberKey) []ident.Client {
	svc, group, user := key.split()
	return s.users.Get(r, scope(svc, user)).claimed(group)
}

func (s *Server) claimDue(tx *store.Tx, key memberKey, c *groupClaim) {
	svc, group, user := key.split()
	switch {
	case c.Phase != settled:
		s.edit(tx, svc, user).decide(group, func(_ ident.Client, status sipbody.Status) verdict {
			if status == sipbody.Affiliated {
				return verdict{}
			}
			return objection(group, rulePartnerSilent, "the partner %s has not confirmed it within %s", group.Domain(), pendingLimit)
		})
		s.changeClaim(tx, key, func(c *groupClaim) { c.Until = 0 })
	case len(s.clientsOf(tx, key)) > 0:
		s.startTurn(tx, key)
	default:
		s.claims.Delete(tx, key)
	}
}

// pursueClaim does the next step of a turn.
func (s *Server) pursueClaim(ctx context.Context, key memberKey, c *groupClaim) error {
	svc, group, user := key.split()
	peer := s.config.Peers.Partner(group.Domain())
	switch {
	case peer == nil:
		return s.store.Update(func(tx *store.Tx) error {
			s.endClaim(tx, key, objection(group, ruleNoDomain, "%s is no longer a partner's domain", group.Domain()))
			s.claims.Delete(tx, key)
			return nil
		})
	case c.Phase == accepted:
		s.followOwner(key, c.PID, store.Now() > c.Accepted.Add(echoPatience))
		return nil
	}
	if err := s.learnAreas(ctx, group); err != nil {
		return err
	}
	var (
		clients []ident.Client
		current bool
	)
	s.store.View(func(r store.Reader) { clients, current = s.clientsOf(r, key), s.claims.Get(r, key) == c })
	if !current {
		return nil
	}
	info := sipbody.Info{Service: svc, RequestURI: ident.URI(group), CallingUser: user}
	body := sip.Part{Type: sipbody.PresenceType, Body: sipbody.RenderClaim(svc, group, user, clients, c.PID)}
	response, err := s.config.SIP.Ask(ctx, "PUBLISH", asPublish(s.toPartner(peer, info, body), len(clients) > 0))
	switch {
	case err != nil:
		return err
	case passing(response.Status):
		return errors.New(answerOf(peer, response))
	case response.Status < 300:
		defer s.followOwner(key, c.PID, false)
	}
	return s.store.Update(func(tx *store.Tx) error {
		if now := s.claims.Get(tx, key); now != nil && now.PID == c.PID && now.Phase == publishing {
			s.takeAnswer(tx, key, response.Status < 300, objection(group, rulePartnerRefused, "%s", answerOf(peer, response)))
		}
		return nil
	})
}

// takeAnswer follows the owner's final response in the present turn. A refusal
// of clients starts another turn, which withdraws whatever the owner still has.
func (s *Server) takeAnswer(tx *store.Tx, key memberKey, granted bool, refusal verdict) {
	clients := s.clientsOf(tx, key)
	if granted && len(clients) > 0 {
		s.changeClaim(tx, key, func(c *groupClaim) { c.Phase, c.Accepted = accepted, store.Now() })
		return
	}
	s.endClaim(tx, key, refusal)
	switch {
	case len(clients) > 0:
	case granted:
		s.changeClaim(tx, key, func(c *groupClaim) { c.Phase, c.Until = settled, store.Now().Add(afterlife) })
	default:
		s.claims.Delete(tx, key)
	}
}

// reconcile takes the owner's list for the user, which is no older than the
// present turn's PUBLISH. Where the two sides differ, the shorter list wins.
func (s *Server) reconcile(tx *store.Tx, key memberKey, listed []policy.ClientData, absent verdict) {
	svc, group, user := key.split()
	s.edit(tx, svc, user).decide(group, func(client ident.Client, _ sipbody.Status) verdict {
		if slices.ContainsFunc(listed, func(c policy.ClientData) bool { return c.Client == client }) {
			return verdict{}
		}
		return absent
	})
	ours := s.clientsOf(tx, key)
	if slices.ContainsFunc(listed, func(c policy.ClientData) bool { return !slices.Contains(ours, c.Client) }) {
		s.startTurn(tx, key)
		return
	}
	now := store.Now()
	until := now.Add(afterlife)
	if len(listed) > 0 { // halfway to the expiry
		until = max(now.Add(partnerPatience), now.Add(time.Until(sipbody.ExpiryFrom(listed[0].Since))/2))
	}
	if c := s.claims.Get(tx, key); c.Phase != settled || until < c.Until {
		s.changeClaim(tx, key, func(c *groupClaim) { c.Phase, c.Until = settled, until })
	}
}
