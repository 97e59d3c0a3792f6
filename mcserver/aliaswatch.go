package mcserver

import (
	"hash/maphash"
	"time"

	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// aliasFacet is the document of a user's functional aliases (TS 24.379 9A.2.2.2.5).
var aliasFacet = facet{
	start:     sipbody.NewAliasPresence,
	published: func(d *device) *lastPublish { return &d.AliasesPublished },
	state: func(d *device) (state uint64) {
		for _, a := range d.Aliases {
			state += maphash.Comparable(stateSeed, [2]string{string(d.ID), string(a.Alias)})
		}
		for _, alias := range d.Offered {
			state += maphash.Comparable(stateSeed, [3]string{string(d.ID), string(alias), "offered"})
		}
		return state
	},
	write: func(doc *sipbody.Presence, d *device) {
		for _, a := range d.Aliases {
			doc.Alias(a.Alias, sipbody.ExpiryFrom(max(a.Since, d.AliasesPublished.At)))
		}
		for _, alias := range d.Offered {
			doc.TakeOverPossible(alias)
		}
	},
}

// holdersWatcher sends the users of a functional alias (TS 24.379 9A.2.2.3.5).
type holdersWatcher struct {
	watching
	sent string
}

func (w *holdersWatcher) Next(full bool) (sip.Notification, bool) {
	s, t := w.server, w.terms
	var (
		holders []holder
		v       verdict
	)
	s.store.View(func(r store.Reader) { holders, v = s.holdersOf(r, t.Service, t.Target), s.mayWatch(r, t, time.Now()) })
	if v.rule != "" {
		return ending(v, "")
	}
	doc := sipbody.NewAliasPresence(t.Service, t.entity())
	for _, h := range holders {
		if t.wants(string(h.user)) {
			doc.AliasUser(h.user, sipbody.ExpiryFrom(h.since))
		}
	}
	return ifChanged(&w.sent, doc.End(), full)
}
