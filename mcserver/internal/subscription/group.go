package subscription

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// groupWatcher notifies the per-group document (TS 24.379 9.2.2.3.10) when it has changed.
type groupWatcher struct {
	watcher
	view     *groupView
	sent     uint64
	validity *time.Timer // fires when a rule of the group starts or ceases to be valid
}

func (n *Notifier) watchGroup(p *Params, wake func()) sip.Watcher {
	l := n.db.Changes.Listen(wake, tables.TopicOf(p.Service, p.Subscriber)) // the view listens to the group
	return &groupWatcher{watcher: watcher{n, p, l}, view: n.acquireView(p, l)}
}

func (w *groupWatcher) Next(full bool) (sip.Notification, bool) {
	// The rights are checked after rendering, so the document is never newer than they are.
	body, hash := w.view.document(full)
	var (
		n, p    = w.notifier, w.params
		why     refuse.Reason
		recheck time.Time
	)
	n.db.Store.View(func(r store.Reader) {
		now := time.Now()
		if why = n.authorise(r, p, now); !why.Refused() && !p.GMS {
			recheck = n.db.Group(r, p.Service, ident.Group(p.Target)).NextRuleChange(now)
		}
	})
	if w.stopTimer(); !recheck.IsZero() {
		w.validity = time.AfterFunc(time.Until(recheck), w.listener.Wake)
	}
	switch why.Rule {
	case "":
	case refuse.RuleNoGroup, refuse.RuleNoService: // nobody is affiliated any more
		return why.FinalNotify(sipbody.NewPresence(p.Service, p.entity()).End()), true
	default:
		return why.FinalNotify(""), true
	}
	changed := full || hash != w.sent
	w.sent = hash
	return sip.Notification{Body: body}, changed
}

func (w *groupWatcher) stopTimer() {
	if w.validity != nil {
		w.validity.Stop()
	}
}

func (w *groupWatcher) Close() {
	w.stopTimer()
	w.view.release(w.listener)
	w.watcher.Close()
}
