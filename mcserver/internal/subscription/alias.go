package subscription

import (
	"hash/maphash"
	"time"

	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// aliasDocument shows a user's functional aliases (TS 24.379 9A.2.2.2.5).
var aliasDocument = documentKind{
	start:     sipbody.NewAliasPresence,
	published: func(c *model.Client) *model.LastPublish { return &c.AliasesPublished },
	state: func(c *model.Client) (state uint64) {
		for _, a := range c.Aliases {
			state += maphash.Comparable(stateSeed, [2]string{string(c.ID), string(a.Alias)})
		}
		for _, alias := range c.TakeOverPossible {
			state += maphash.Comparable(stateSeed, [3]string{string(c.ID), string(alias), "take-over"})
		}
		return state
	},
	write: func(doc *sipbody.Presence, c *model.Client) {
		for _, a := range c.Aliases {
			doc.Alias(a.Alias, sipbody.ExpiryFrom(max(a.Since, c.AliasesPublished.At)))
		}
		for _, alias := range c.TakeOverPossible {
			doc.TakeOverPossible(alias)
		}
	},
}

// aliasUsersWatcher notifies the users of a functional alias (TS 24.379 9A.2.2.3.5).
type aliasUsersWatcher struct {
	watcher
	sent string
}

func (w *aliasUsersWatcher) Next(full bool) (sip.Notification, bool) {
	var (
		n, p  = w.notifier, w.params
		users []model.AliasUser
		why   refuse.Reason
	)
	n.db.Store.View(func(r store.Reader) {
		users, why = n.db.AliasUsers(r, p.Service, p.Target), n.authorise(r, p, time.Now())
	})
	if why.Refused() {
		return why.FinalNotify(""), true
	}
	doc := sipbody.NewAliasPresence(p.Service, p.entity())
	for _, u := range users {
		if p.wants(string(u.User)) {
			doc.AliasUser(u.User, sipbody.ExpiryFrom(u.Since))
		}
	}
	return ifChanged(&w.sent, doc.End(), full)
}
