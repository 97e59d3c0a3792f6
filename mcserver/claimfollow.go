package mcserver

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// owners holds the subscription of each claim at the group's owner, and the
// groups whose documents are still to come from there.
type owners struct {
	missingAreas *store.Table[ident.Group, missingAreas]

	mu        sync.Mutex
	following map[memberKey]*ownerFollower
}

type ownerFollower struct {
	key memberKey
	// after is the p-id of a PUBLISH that was accepted before this subscription
	// began. All its NOTIFYs are at least as new as that.
	after      string
	subscriber *sip.Subscriber
	closed     atomic.Bool
}

func (f *ownerFollower) close() {
	if f != nil {
		f.closed.Store(true)
		f.subscriber.Close()
	}
}

func (o *owners) drop(key memberKey) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.following[key].close()
	delete(o.following, key)
}

func (s *Server) followOwners() {
	after := map[memberKey]string{}
	s.store.View(func(r store.Reader) {
		for key, c := range s.claims.All(r) {
			if after[key] = ""; c.Phase != publishing {
				after[key] = c.PID
			}
		}
	})
	for key, pid := range after {
		s.followOwner(key, pid, false)
	}
}

// followOwner makes sure that a claim has its subscription. With afresh, one
// that is older than the accepted PUBLISH is replaced.
func (s *Server) followOwner(key memberKey, after string, afresh bool) {
	svc, group, user := key.split()
	s.owners.mu.Lock()
	defer s.owners.mu.Unlock()
	var stored bool
	s.store.View(func(r store.Reader) { stored = s.claims.Get(r, key) != nil })
	old, peer := s.owners.following[key], s.config.Peers.Partner(group.Domain())
	if !stored || peer == nil || old != nil && (!afresh || old.after == after) {
		return
	}
	old.close()
	f := &ownerFollower{key: key, after: after}
	filter := sip.Part{Type: sipbody.FilterType, Body: sipbody.Filter{Tuples: []string{string(user)}}.Render(svc)}
	interest := presenceAt(s.toPartner(peer, sipbody.Info{Service: svc, RequestURI: ident.URI(group), CallingUser: user}, filter))
	interest.LeaderOnly = true
	interest.Notified = func(n sip.Notice) error { return s.ownerNotified(f, n) }
	interest.Refused = func(response sip.Response) {
		if !passing(response.Status) { // if there is no room, or the store fails, the next refusal will do
			s.asking.start(peer, partnerPatience, func(context.Context) { _ = s.ownerEnded(f, answerOf(peer, response)) })
		}
	}
	f.subscriber, s.owners.following[key] = s.config.SIP.Subscribe(interest), f
}

// current reports whether the owner's word, with that p-id if any, can be
// trusted to know of the claim's latest PUBLISH.
func (f *ownerFollower) current(c *groupClaim, pid string) bool {
	return c.Phase == settled || c.PID == pid || c.PID == f.after
}

// withClaim runs a transaction for a subscription that is still wanted.
func (s *Server) withClaim(f *ownerFollower, change func(*store.Tx, *groupClaim)) error {
	return s.store.Update(func(tx *store.Tx) error {
		if c := s.claims.Get(tx, f.key); c != nil && !f.closed.Load() {
			change(tx, c)
		}
		return nil
	})
}

// ownerEnded follows the owner's word that the user is no member.
func (s *Server) ownerEnded(f *ownerFollower, reason string) error {
	_, group, _ := f.key.split()
	return s.withClaim(f, func(tx *store.Tx, c *groupClaim) {
		if f.current(c, "") {
			s.endClaim(tx, f.key, objection(group, rulePartnerEnded, "%s", reason))
		}
	})
}

func (s *Server) ownerNotified(f *ownerFollower, n sip.Notice) error {
	svc, group, user := f.key.split()
	if n.End == sip.Rejected || n.End == sip.NoResource {
		return s.ownerEnded(f, "the partner "+group.Domain()+" has ended it: "+cmp.Or(warningText(n.Cause), string(n.End)))
	}
	body := presenceIn(n)
	if body == "" {
		return nil
	}
	doc, err := sipbody.ReadGroupDocument(svc, body)
	if err != nil {
		return badBody(err)
	}
	if doc.Entity != group {
		return sip.Refuse(400, "the entity of the PIDF body is not %s", group)
	}
	listed, _ := doc.ClientsOf(user)
	return s.withClaim(f, func(tx *store.Tx, c *groupClaim) {
		if doc.Extended {
			s.takeRegroupNews(tx, f.key, newsOf(doc.Regroup), true)
		}
		switch {
		case !f.current(c, doc.PID):
		case c.Phase == settled && doc.PID != "" && doc.PID != c.PID && !sameClients(listed, s.clientsOf(tx, f.key)):
			s.startTurn(tx, f.key) // an older PUBLISH of ours has come late
		default:
			s.reconcile(tx, f.key, listed, objection(group, rulePartnerEnded, "the partner %s does not list the client", group.Domain()))
		}
	})
}

func sameClients(listed []policy.ClientData, ours []ident.Client) bool {
	return len(listed) == len(ours) && !slices.ContainsFunc(listed, func(c policy.ClientData) bool { return !slices.Contains(ours, c.Client) })
}
