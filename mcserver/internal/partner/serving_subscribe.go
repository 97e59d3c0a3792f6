package partner

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// ownerSubscription follows one user's tuple at the owning server (TS 24.379 9.2.2.2.7).
type ownerSubscription struct {
	key model.MemberKey
	// after is the p-id of a PUBLISH that was accepted before this subscription began.
	// All its NOTIFYs are at least as new as that PUBLISH.
	after      string
	subscriber *sip.Subscriber
	closed     atomic.Bool
}

func (o *ownerSubscription) close() {
	if o != nil {
		o.closed.Store(true)
		o.subscriber.Close()
	}
}

// isCurrent reports whether a NOTIFY, with that p-id if any, reflects the latest PUBLISH.
func (o *ownerSubscription) isCurrent(a *model.RemoteAffiliation, pid string) bool {
	return a.Phase == model.Confirmed || a.PID == pid || a.PID == o.after
}

func (s *Serving) unsubscribe(key model.MemberKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subscriptions[key].close()
	delete(s.subscriptions, key)
}

func (s *Serving) subscribeAll() {
	after := map[model.MemberKey]string{}
	s.db.Store.View(func(r store.Reader) {
		for key, a := range s.table.All(r) {
			if after[key] = ""; a.Phase != model.Publishing {
				after[key] = a.PID
			}
		}
	})
	for key, pid := range after {
		s.subscribe(key, pid, false)
	}
}

// subscribe makes sure that a remote affiliation has its subscription. With replace, it
// replaces a subscription that is older than the accepted PUBLISH.
func (s *Serving) subscribe(key model.MemberKey, after string, replace bool) {
	svc, group, user := key.Split()
	s.mu.Lock()
	defer s.mu.Unlock()
	var stored bool
	s.db.Store.View(func(r store.Reader) { stored = s.table.Get(r, key) != nil })
	old, peer, partners := s.subscriptions[key], s.db.Peers.Partner(group.Domain()), s.options.Partners
	if !stored || peer == nil || old != nil && (!replace || old.after == after) {
		return
	}
	old.close()
	o := &ownerSubscription{key: key, after: after}
	info := sipbody.Info{Service: svc, RequestURI: ident.URI(group), CallingUser: user}
	filter := sip.Part{Type: sipbody.FilterType, Body: sipbody.Filter{Tuples: []string{string(user)}}.Render(svc)}
	o.subscriber = partners.SubscribePresence(partners.Request(peer, info, filter), outbound.PresenceEvents{
		LeaderOnly: true,
		Notified: func(body string, end sip.EndReason, cause string) error {
			if end != "" {
				return s.ownerEnded(o, "the partner "+group.Domain()+" has ended it: "+cause)
			}
			return s.ownerNotified(o, body)
		},
		Refused: func(response sip.Response) { // if this fails, the subscriber's next attempt is refused again
			_ = partners.Go(peer, outbound.PartnerTimeout, func(context.Context) {
				_ = s.ownerEnded(o, outbound.DescribeFailure(peer, response))
			})
		},
	})
	s.subscriptions[key] = o
}

// ifStillWanted runs a transaction for a subscription, unless it has been closed or its record has gone.
func (s *Serving) ifStillWanted(o *ownerSubscription, change func(*store.Tx, *model.RemoteAffiliation)) error {
	return s.db.Store.Update(func(tx *store.Tx) error {
		if a := s.table.Get(tx, o.key); a != nil && !o.closed.Load() {
			change(tx, a)
		}
		return nil
	})
}

// ownerEnded de-affiliates a user whom the owning server no longer accepts as a member.
func (s *Serving) ownerEnded(o *ownerSubscription, cause string) error {
	_, group, _ := o.key.Split()
	return s.ifStillWanted(o, func(tx *store.Tx, a *model.RemoteAffiliation) {
		if o.isCurrent(a, "") {
			s.deaffiliate(tx, o.key, refuse.New(group, refuse.RulePartnerEnded, "%s", cause))
		}
	})
}

func (s *Serving) ownerNotified(o *ownerSubscription, body string) error {
	if body == "" {
		return nil
	}
	svc, group, user := o.key.Split()
	doc, err := sipbody.ReadGroupDocument(svc, body)
	if err != nil {
		return refuse.BadBody(err)
	}
	if doc.Entity != group {
		return sip.Refuse(403, "the entity of the PIDF body is not %s", group)
	}
	listed, _ := doc.ClientsOf(user)
	return s.ifStillWanted(o, func(tx *store.Tx, a *model.RemoteAffiliation) {
		if doc.Extended {
			s.setRegroupStatus(tx, o.key, regroupStatusOf(doc.Regroup), true)
		}
		ours := s.clientsOf(tx, o.key)
		differs := len(listed) != len(ours) || listsOthers(listed, ours)
		switch {
		case !o.isCurrent(a, doc.PID):
		case a.Phase == model.Confirmed && doc.PID != "" && doc.PID != a.PID && differs:
			s.schedulePublish(tx, o.key) // an older PUBLISH of ours has arrived late
		default:
			s.reconcile(tx, o.key, listed)
		}
	})
}

// listsOthers reports whether the owning server lists a client that is not among ours.
func listsOthers(listed []policy.ClientData, ours []ident.Client) bool {
	return slices.ContainsFunc(listed, func(c policy.ClientData) bool { return !slices.Contains(ours, c.Client) })
}

// reconcile applies the owning server's list of the user's clients, which is no older than
// the current attempt. A client stays affiliated only if both sides list it.
func (s *Serving) reconcile(tx *store.Tx, key model.MemberKey, listed []policy.ClientData) {
	_, group, _ := key.Split()
	s.decide(tx, key, func(client ident.Client, _ sipbody.Status) refuse.Reason {
		if slices.ContainsFunc(listed, func(c policy.ClientData) bool { return c.Client == client }) {
			return refuse.Reason{}
		}
		return refuse.New(group, refuse.RulePartnerEnded, "the partner %s does not list the client", group.Domain())
	})
	if listsOthers(listed, s.clientsOf(tx, key)) {
		s.schedulePublish(tx, key)
		return
	}
	now := store.Now()
	until := now.Add(lateRequestWindow)
	if len(listed) > 0 { // halfway to the expiry
		until = now.Add(max(outbound.PartnerTimeout, time.Until(sipbody.ExpiryFrom(listed[0].Since))/2))
	}
	if a := s.table.Get(tx, key); a.Phase != model.Confirmed || until < a.Until {
		s.update(tx, key, func(a *model.RemoteAffiliation) { a.Phase, a.Until = model.Confirmed, until })
	}
}
