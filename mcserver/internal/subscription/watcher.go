package subscription

import (
	"hash/maphash"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

var stateSeed = maphash.MakeSeed()

// watcher is the part of a sip.Watcher that all kinds of subscription share.
type watcher struct {
	notifier *Notifier
	params   *Params
	listener *tables.Listener
}

// watch listens for changes of the target, of the subscriber, and of any further topics.
func (n *Notifier) watch(p *Params, wake func(), topics ...tables.Topic) watcher {
	topics = append(topics, tables.TopicOf(p.Service, p.Target), tables.TopicOf(p.Service, p.Subscriber))
	return watcher{n, p, n.db.Changes.Listen(wake, topics...)}
}

func (w *watcher) Close() { w.listener.Close() }

// target returns the record of the watched user, or the reason why the subscriber may no longer see it.
func (w *watcher) target() (u *model.User, why refuse.Reason) {
	db, p := w.notifier.db, w.params
	db.Store.View(func(r store.Reader) {
		u, why = db.User(r, p.Service, ident.User(p.Target)), w.notifier.authorise(r, p, time.Now())
		if p.Partner != "" && !why.Refused() {
			u = u.AsSeenBy(p.Partner, db.SharedWith(r, db.Peers.Partner(p.Partner), p.Service))
		}
	})
	return u, why
}

// ifChanged returns a notification, and reports whether its body differs from the last one sent.
func ifChanged(sent *string, body string, full bool) (sip.Notification, bool) {
	changed := full || body != *sent
	*sent = body
	return sip.Notification{Body: body}, changed
}

func (n *Notifier) watchPresence(p *Params, wake func()) sip.Watcher {
	switch p.Kind {
	case groupData:
		return n.watchGroup(p, wake)
	case partnerUserTuple:
		return &partnerUserWatcher{watcher: n.watch(p, wake)}
	case atPartner:
		return &backEndWatcher{watcher: n.watch(p, wake)}
	case aliasUsers:
		return &aliasUsersWatcher{watcher: n.watch(p, wake, tables.ConfigTopic(p.Service))}
	case userAliases:
		return &userWatcher{watcher: n.watch(p, wake), documentKind: &aliasDocument, answered: p.Since}
	default:
		return &userWatcher{watcher: n.watch(p, wake), documentKind: &affiliationDocument, answered: p.Since}
	}
}
