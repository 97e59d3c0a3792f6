// Package partner keeps affiliations that cross MC systems.
//
// The serving server has the user, and the owning server has the group. Serving
// (TS 24.379 9.2.2.2.6) publishes our users' clients to a partner's group, subscribes
// there for the outcome, and repeats until both sides list the same clients. Its intent
// is stored with the change that causes it, so it survives restarts. Owning (9.2.2.3)
// accepts those PUBLISHes from partners, and stores their users as ordinary user
// records. Only the serving server knows positions, so it also applies the group's areas.
package partner

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/internal/store/reconciler"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

const (
	// echoTimeout is how long the NOTIFY with our p-id may take.
	echoTimeout = time.Second
	// lateRequestWindow is how long a request may still arrive after it was sent: twice timer F.
	lateRequestWindow = 64 * time.Second
)

// ServingOptions is what Serving needs.
type ServingOptions struct {
	Tables       *tables.Tables
	Affiliations *store.Table[model.MemberKey, model.RemoteAffiliation]
	Records      *userrecord.Records
	Areas        *Areas
	Partners     *outbound.Partners
	Notices      *delivery.Notices
	Log          zerolog.Logger
}

// Serving is the serving side, and the writer of the table of remote affiliations.
type Serving struct {
	options    ServingOptions
	db         *tables.Tables
	table      *store.Table[model.MemberKey, model.RemoteAffiliation]
	reconciler *reconciler.Runner[model.MemberKey, model.RemoteAffiliation]
	// Expiry times out the waiting clients, renews publications, and deletes unused records.
	Expiry *store.Expiry[model.MemberKey, model.RemoteAffiliation]

	mu            sync.Mutex
	subscriptions map[model.MemberKey]*ownerSubscription
}

// NewServing returns a Serving, which sends nothing until Start.
func NewServing(options ServingOptions) *Serving {
	s := &Serving{
		options: options, db: options.Tables, table: options.Affiliations,
		subscriptions: map[model.MemberKey]*ownerSubscription{},
	}
	s.db.Users.OnWrite(s.userWritten)
	s.table.Follow(func(key model.MemberKey, before, after *model.RemoteAffiliation) {
		if after == nil {
			s.unsubscribe(key)
		} else if before == nil && after.Phase == model.Confirmed { // as after a restore
			s.subscribe(key, after.PID, false)
		}
	})
	s.db.Store.FollowLead(s.subscribeAll)
	s.Expiry = store.NewExpiry(s.table, func(a *model.RemoteAffiliation) store.Instant { return a.Until }, s.expire)
	s.reconciler = reconciler.New(reconciler.Config[model.MemberKey, model.RemoteAffiliation]{
		Store: s.db.Store, Table: s.table, Log: options.Log, Attempt: s.publishToOwner,
		Pending: func(a *model.RemoteAffiliation) bool { return a.Phase != model.Confirmed },
		Peer: func(key model.MemberKey, _ *model.RemoteAffiliation) string {
			_, group, _ := key.Split()
			return group.Domain()
		},
	})
	return s
}

// Start subscribes at the owning servers, and resumes the stored PUBLISH attempts.
func (s *Serving) Start() {
	s.subscribeAll()
	s.reconciler.Start()
}

// Close stops the PUBLISH attempts.
func (s *Serving) Close() { s.reconciler.Close() }

// userWritten schedules a PUBLISH for each partner's group whose clients have changed. It
// runs in the transaction of every write of a user, so no procedure can forget it.
func (s *Serving) userWritten(tx *store.Tx, key model.UserKey, before, after *model.User) {
	var groups []ident.Group
	for _, u := range [...]*model.User{before, after} {
		for i := range u.AllClients() {
			for _, a := range u.Clients[i].Affiliations {
				if a.Remote != "" {
					groups = append(groups, a.Group)
				}
			}
		}
	}
	slices.Sort(groups)
	for _, group := range slices.Compact(groups) {
		if svc, id := key.Split(); !slices.Equal(before.RemoteClientsIn(group), after.RemoteClientsIn(group)) {
			s.schedulePublish(tx, model.MemberKeyOf(svc, group, id))
		}
	}
}

// schedulePublish starts a new PUBLISH attempt, with a new p-id.
func (s *Serving) schedulePublish(tx *store.Tx, key model.MemberKey) {
	next := &model.RemoteAffiliation{PID: rand.Text(), Until: store.Now().Add(model.PendingLimit)}
	if old := s.table.Get(tx, key); old != nil {
		next.Regroup, next.RegroupInNotify = old.Regroup, old.RegroupInNotify
	}
	s.table.Put(tx, key, next)
}

// update stores a changed copy of a record, if the record exists.
func (s *Serving) update(tx *store.Tx, key model.MemberKey, change func(*model.RemoteAffiliation)) {
	if old := s.table.Get(tx, key); old != nil {
		changed := *old
		change(&changed)
		s.table.Put(tx, key, &changed)
	}
}

func (s *Serving) clientsOf(r store.Reader, key model.MemberKey) []ident.Client {
	svc, group, user := key.Split()
	return s.db.User(r, svc, user).RemoteClientsIn(group)
}

// decide ends the statuses affiliating and deaffiliating of all the user's clients in
// the group. The clients that check does not refuse are then affiliated.
func (s *Serving) decide(tx *store.Tx, key model.MemberKey, check func(ident.Client, sipbody.Status) refuse.Reason) {
	svc, group, user := key.Split()
	e, changed := s.options.Records.Begin(tx, svc, user), false
	for i := range e.Clients {
		c := &e.Clients[i]
		changed = changed || slices.Contains(c.Deaffiliating, group)
		if a := c.Affiliation(group); a == nil || a.Remote == "" {
			continue
		}
		c.Affiliations = slices.Clone(c.Affiliations)
		a := c.Affiliation(group)
		why, message := check(c.ID, a.Remote), "de-affiliated"
		if a.Remote == sipbody.Affiliating {
			a.Remote, changed, message = sipbody.Affiliated, true, "refused"
		}
		if why.Refused() {
			c.Deaffiliate(group)
			e.Log(message, c.ID, why)
			changed = true
		}
	}
	if changed {
		e.SaveDecided(group)
	}
}

// deaffiliate removes the group from all the user's clients.
func (s *Serving) deaffiliate(tx *store.Tx, key model.MemberKey, why refuse.Reason) {
	s.decide(tx, key, func(ident.Client, sipbody.Status) refuse.Reason { return why })
}

func (s *Serving) expire(tx *store.Tx, key model.MemberKey, a *model.RemoteAffiliation) {
	_, group, _ := key.Split()
	switch {
	case a.Phase != model.Confirmed:
		s.decide(tx, key, func(_ ident.Client, status sipbody.Status) refuse.Reason {
			if status == sipbody.Affiliated {
				return refuse.Reason{}
			}
			return refuse.New(group, refuse.RulePartnerUnreachable,
				"the partner %s has not confirmed it within %s", group.Domain(), model.PendingLimit)
		})
		s.update(tx, key, func(a *model.RemoteAffiliation) { a.Until = 0 })
	case len(s.clientsOf(tx, key)) > 0:
		s.schedulePublish(tx, key)
	default:
		s.table.Delete(tx, key)
	}
}

// publishToOwner does the next step of a PUBLISH attempt.
func (s *Serving) publishToOwner(ctx context.Context, key model.MemberKey, a *model.RemoteAffiliation) error {
	svc, group, user := key.Split()
	peer, partners := s.db.Peers.Partner(group.Domain()), s.options.Partners
	switch {
	case peer == nil:
		return s.db.Store.Update(func(tx *store.Tx) error {
			s.deaffiliate(tx, key, refuse.New(group, refuse.RuleNoDomain, "%s is no longer a partner's domain", group.Domain()))
			s.table.Delete(tx, key)
			return nil
		})
	case a.Phase == model.Accepted:
		s.subscribe(key, a.PID, store.Now() > a.Accepted.Add(echoTimeout))
		return nil
	}
	if err := s.options.Areas.fetchFirst(ctx, group); err != nil {
		return err
	}
	var (
		clients []ident.Client
		current bool
	)
	if s.db.Store.View(func(r store.Reader) {
		clients, current = s.clientsOf(r, key), s.table.Get(r, key) == a
	}); !current {
		return nil
	}
	info := sipbody.Info{Service: svc, RequestURI: ident.URI(group), CallingUser: user}
	body := sip.Part{Type: sipbody.PresenceType, Body: sipbody.RenderServingPublish(svc, group, user, clients, a.PID)}
	response, err := partners.Ask(ctx, "PUBLISH", outbound.AsPublish(partners.Request(peer, info, body), len(clients) > 0))
	switch {
	case err != nil:
		return err
	case outbound.IsTransient(response.Status):
		return errors.New(outbound.DescribeFailure(peer, response))
	case response.Status < 300:
		defer s.subscribe(key, a.PID, false)
	}
	return s.db.Store.Update(func(tx *store.Tx) error {
		if now := s.table.Get(tx, key); now != nil && now.PID == a.PID && now.Phase == model.Publishing {
			why := refuse.New(group, refuse.RulePartnerRefused, "%s", outbound.DescribeFailure(peer, response))
			s.applyResponse(tx, key, response.Status < 300, why)
		}
		return nil
	})
}

// applyResponse handles the owning server's final response to the current attempt. A refusal
// of clients starts another attempt, which withdraws whatever that server still lists.
func (s *Serving) applyResponse(tx *store.Tx, key model.MemberKey, granted bool, refusal refuse.Reason) {
	clients := s.clientsOf(tx, key)
	if granted && len(clients) > 0 {
		s.update(tx, key, func(a *model.RemoteAffiliation) { a.Phase, a.Accepted = model.Accepted, store.Now() })
		return
	}
	s.deaffiliate(tx, key, refusal)
	switch {
	case len(clients) > 0:
	case granted:
		s.update(tx, key, func(a *model.RemoteAffiliation) {
			a.Phase, a.Until = model.Confirmed, store.Now().Add(lateRequestWindow)
		})
	default:
		s.table.Delete(tx, key)
	}
}
