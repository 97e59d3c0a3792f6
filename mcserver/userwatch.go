package mcserver

import (
	"cmp"
	"hash/maphash"
	"slices"
	"strconv"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

var stateSeed = maphash.MakeSeed()

// facet is what a per-user document shows of each device.
type facet struct {
	start     func(svc service.ID, entity string) *sipbody.Presence
	published func(*device) *lastPublish
	// state is a hash that is 0 for a device with nothing to show.
	state func(*device) uint64
	write func(*sipbody.Presence, *device)
}

// affiliationFacet is the document of a user's affiliations (TS 24.379 9.2.2.2.5).
var affiliationFacet = facet{
	start:     sipbody.NewPresence,
	published: func(d *device) *lastPublish { return &d.Published },
	state: func(d *device) (state uint64) {
		for _, a := range d.Affiliations {
			state += maphash.Comparable(stateSeed, [4]string{string(d.ID), string(a.Group), strconv.FormatBool(a.Lowered), string(a.Remote)})
		}
		for _, group := range d.Leaving {
			state += maphash.Comparable(stateSeed, [2]string{string(d.ID), string(group)})
		}
		return state
	},
	write: func(doc *sipbody.Presence, d *device) {
		for _, a := range d.Affiliations {
			doc.Group(a.Group, cmp.Or(a.Remote, sipbody.Affiliated), sipbody.ExpiryFrom(max(a.Since, d.Published.At)), a.Lowered)
		}
		for _, group := range d.Leaving {
			doc.Group(group, sipbody.Deaffiliating, store.Now().Add(pendingLimit).Time(), false)
		}
	},
}

// userWatcher sends a per-user document: when what it shows has changed, and in
// answer to each PUBLISH of the subscriber.
type userWatcher struct {
	watching
	*facet
	sent     uint64        // the state in the last NOTIFY
	answered store.Instant // the PUBLISHes up to then need no more NOTIFY
	started  bool
}

func (w *userWatcher) Next(full bool) (sip.Notification, bool) {
	u, v := w.target()
	if v.rule != "" {
		if w.terms.own() { // it has no affiliation left at this identity, and should hear so
			return ending(v, w.render(nil, ""))
		}
		return ending(v, "")
	}
	shown := w.shown(u)
	var state uint64
	for _, d := range shown {
		state += w.state(d)
	}
	changed := full || state != w.sent
	answered := w.answered
	publish, more := w.nextPublish(shown, changed)
	w.started = true
	if more {
		w.listener.wake() // a document holds one p-id
	}
	if !changed && publish == nil {
		return sip.Notification{}, false
	}
	w.sent = state
	var pid string
	if publish != nil {
		pid = publish.PID
	}
	return sip.Notification{Body: w.shared(shown, pid), Undelivered: func() { w.answered = answered }}, true
}

// shown lists the devices that pass the filter. The subscriber's own comes
// first, since MCOP takes the first tuple for its own.
func (w *userWatcher) shown(u *user) []*device {
	var shown []*device
	for i := range u.devices() {
		if w.terms.wants(string(u.Devices[i].ID)) {
			shown = append(shown, &u.Devices[i])
		}
	}
	if len(shown) > 1 && w.terms.own() {
		at := u.devicesAt(w.terms.Endpoint)
		distance := func(d *device) int {
			switch {
			case d.ID == w.terms.Client:
				return 0
			case slices.Contains(at, d) && w.published(d).At != 0:
				return 1
			case slices.Contains(at, d):
				return 2
			}
			return 3
		}
		slices.SortStableFunc(shown, func(a, b *device) int { return cmp.Compare(distance(a), distance(b)) })
	}
	return shown
}

// nextPublish gives the oldest PUBLISH that this subscriber is still to be told
// of, and reports whether there are more. Somebody else's counts only if it
// came with a change (TS 23.280 10.8.5.1.1).
func (w *userWatcher) nextPublish(shown []*device, changed bool) (next *lastPublish, more bool) {
	var waiting []*lastPublish
	for _, d := range shown {
		if p := w.published(d); p.At > w.answered {
			waiting = append(waiting, p)
		}
	}
	slices.SortFunc(waiting, func(a, b *lastPublish) int { return cmp.Compare(a.At, b.At) })
	if !w.started { // after a restart it is not known which were answered, and one NOTIFY is promised
		waiting = waiting[max(0, len(waiting)-1):]
	}
	for _, p := range waiting {
		if next != nil {
			return next, true
		}
		w.answered = p.At
		if changed || cmp.Or(p.By, ident.User(w.terms.Target)) == w.terms.Subscriber {
			next = p
		}
	}
	return next, false
}

// userDocument is a rendered document. Its devices are parts of an immutable record, so they compare by address.
type userDocument struct {
	facet             *facet
	devices           []*device
	entity, pid, body string
}

// shared spares the watchers of one user, which a change wakes together, a rendering each.
func (w *userWatcher) shared(devices []*device, pid string) string {
	hasTheTime := slices.ContainsFunc(devices, func(d *device) bool { return len(d.Leaving) > 0 })
	if len(devices) == 0 || w.terms.own() || hasTheTime {
		return w.render(devices, pid)
	}
	doc := w.server.lastUserDocument.Load()
	if doc == nil || doc.facet != w.facet || doc.entity != w.terms.entity() || doc.pid != pid || !slices.Equal(doc.devices, devices) {
		doc = &userDocument{w.facet, devices, w.terms.entity(), pid, w.render(devices, pid)}
		w.server.lastUserDocument.Store(doc)
	}
	return doc.body
}

func (w *userWatcher) render(devices []*device, pid string) string {
	doc := w.start(w.terms.Service, w.terms.entity())
	for _, d := range devices {
		doc.Tuple(string(d.ID))
		w.write(doc, d)
	}
	if pid != "" {
		doc.PID(pid)
	}
	return doc.End()
}

// settingsWatcher sends the service settings of a user's clients (TS 24.379 7.3.7).
type settingsWatcher struct {
	watching
	sent string
}

func (s *Server) watchSettings(t *terms, wake func()) sip.Watcher {
	return &settingsWatcher{watching: s.watch(t, wake)}
}

func (w *settingsWatcher) Next(full bool) (sip.Notification, bool) {
	u, v := w.target()
	if v.rule != "" {
		return ending(v, "")
	}
	var clients []sipbody.ClientSettings
	for _, d := range u.devices() {
		if d.Settings != nil {
			clients = append(clients, sipbody.ClientSettings{Client: d.ID, Settings: *d.Settings})
		}
	}
	return ifChanged(&w.sent, sipbody.RenderSettings(clients), full)
}
