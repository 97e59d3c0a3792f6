package subscription

import (
	"cmp"
	"hash/maphash"
	"slices"
	"strconv"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/sip"
)

// documentKind says what a per-user document shows of each client.
type documentKind struct {
	start     func(svc service.ID, entity string) *sipbody.Presence
	published func(*model.Client) *model.LastPublish
	// state returns a hash, which is 0 for a client with nothing to show.
	state func(*model.Client) uint64
	write func(*sipbody.Presence, *model.Client)
}

// affiliationDocument shows a user's affiliations (TS 24.379 9.2.2.2.5).
var affiliationDocument = documentKind{
	start:     sipbody.NewPresence,
	published: func(c *model.Client) *model.LastPublish { return &c.Published },
	state: func(c *model.Client) (state uint64) {
		for _, a := range c.Affiliations {
			state += maphash.Comparable(stateSeed,
				[4]string{string(c.ID), string(a.Group), strconv.FormatBool(a.SecurityLowered), string(a.Remote)})
		}
		for _, group := range c.Deaffiliating {
			state += maphash.Comparable(stateSeed, [2]string{string(c.ID), string(group)})
		}
		return state
	},
	write: func(doc *sipbody.Presence, c *model.Client) {
		for _, a := range c.Affiliations {
			expires := sipbody.ExpiryFrom(max(a.Since, c.Published.At))
			doc.Group(a.Group, cmp.Or(a.Remote, sipbody.Affiliated), expires, a.SecurityLowered)
		}
		for _, group := range c.Deaffiliating {
			doc.Group(group, sipbody.Deaffiliating, store.Now().Add(model.PendingLimit).Time(), false)
		}
	},
}

// userWatcher notifies a per-user document: when what it shows has changed, and in
// answer to each PUBLISH of the subscriber.
type userWatcher struct {
	watcher
	*documentKind
	sent     uint64        // the state in the last NOTIFY
	answered store.Instant // the PUBLISHes up to then need no more NOTIFY
	started  bool
}

func (w *userWatcher) Next(full bool) (sip.Notification, bool) {
	u, why := w.target()
	if why.Refused() {
		if w.params.own() { // the client must learn that it has no affiliation left
			return why.FinalNotify(w.render(nil, "")), true
		}
		return why.FinalNotify(""), true
	}
	shown := w.shown(u)
	var state uint64
	for _, c := range shown {
		state += w.state(c)
	}
	changed := full || state != w.sent
	answered := w.answered
	publish, more := w.nextPublish(shown, changed)
	w.started = true
	if more {
		w.listener.Wake() // a document holds only one p-id
	}
	if !changed && publish == nil {
		return sip.Notification{}, false
	}
	w.sent = state
	var pid string
	if publish != nil {
		pid = publish.PID
	}
	return sip.Notification{Body: w.renderShared(shown, pid), Undelivered: func() { w.answered = answered }}, true
}

// shown lists the clients that pass the filter. The subscriber's own client comes
// first, since MCOP takes the first tuple to be its own.
func (w *userWatcher) shown(u *model.User) []*model.Client {
	var shown []*model.Client
	for i := range u.AllClients() {
		if w.params.wants(string(u.Clients[i].ID)) {
			shown = append(shown, &u.Clients[i])
		}
	}
	if len(shown) > 1 && w.params.own() {
		at := u.ClientsAt(w.params.Endpoint)
		rank := func(c *model.Client) int {
			switch {
			case c.ID == w.params.Client:
				return 0
			case slices.Contains(at, c) && w.published(c).At != 0:
				return 1
			case slices.Contains(at, c):
				return 2
			}
			return 3
		}
		slices.SortStableFunc(shown, func(a, b *model.Client) int { return cmp.Compare(rank(a), rank(b)) })
	}
	return shown
}

// nextPublish returns the oldest PUBLISH whose p-id this subscriber has not been sent, and
// reports whether there are more. Another user's PUBLISH counts only if it came with a
// change (TS 23.280 10.8.5.1.1).
func (w *userWatcher) nextPublish(shown []*model.Client, changed bool) (next *model.LastPublish, more bool) {
	var waiting []*model.LastPublish
	for _, c := range shown {
		if p := w.published(c); p.At > w.answered {
			waiting = append(waiting, p)
		}
	}
	slices.SortFunc(waiting, func(a, b *model.LastPublish) int { return cmp.Compare(a.At, b.At) })
	if !w.started { // after a restart it is unknown which were answered, and the subscriber gets only one NOTIFY
		waiting = waiting[max(0, len(waiting)-1):]
	}
	for _, p := range waiting {
		if next != nil {
			return next, true
		}
		w.answered = p.At
		if changed || cmp.Or(p.By, ident.User(w.params.Target)) == w.params.Subscriber {
			next = p
		}
	}
	return next, false
}

// userDocument is a rendered document. Its clients are parts of an immutable record, so they compare by address.
type userDocument struct {
	kind              *documentKind
	clients           []*model.Client
	entity, pid, body string
}

// renderShared renders a document once for all the watchers of a user, which a change wakes together.
func (w *userWatcher) renderShared(clients []*model.Client, pid string) string {
	showsTime := slices.ContainsFunc(clients, func(c *model.Client) bool { return len(c.Deaffiliating) > 0 })
	if len(clients) == 0 || w.params.own() || showsTime {
		return w.render(clients, pid)
	}
	doc, entity := w.notifier.lastUserDocument.Load(), w.params.entity()
	if doc == nil || doc.kind != w.documentKind || doc.entity != entity || doc.pid != pid ||
		!slices.Equal(doc.clients, clients) {
		doc = &userDocument{w.documentKind, clients, entity, pid, w.render(clients, pid)}
		w.notifier.lastUserDocument.Store(doc)
	}
	return doc.body
}

func (w *userWatcher) render(clients []*model.Client, pid string) string {
	doc := w.start(w.params.Service, w.params.entity())
	for _, c := range clients {
		doc.Tuple(string(c.ID))
		w.write(doc, c)
	}
	if pid != "" {
		doc.PID(pid)
	}
	return doc.End()
}
