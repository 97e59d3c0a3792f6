package mcserver

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// groupWatcher sends the per-group document (TS 24.379 9.2.2.3.10) when it has changed.
type groupWatcher struct {
	watching
	view     *groupView
	sent     uint64
	validity *time.Timer // for when a rule of the group starts or ceases to hold
}

func (s *Server) watchGroup(t *terms, wake func()) sip.Watcher {
	l := s.listen(wake, topicOf(t.Service, t.Subscriber)) // the view listens to the group
	return &groupWatcher{watching: watching{s, t, l}, view: s.acquireView(t, l)}
}

func (w *groupWatcher) Next(full bool) (sip.Notification, bool) {
	// The rights are checked after rendering, so nothing newer than them is shown.
	body, hash := w.view.document(full)
	var (
		v       verdict
		recheck time.Time
	)
	w.server.store.View(func(r store.Reader) {
		now := time.Now()
		if v = w.server.mayWatch(r, w.terms, now); v.rule == "" && !w.terms.GMS {
			recheck = w.server.groupOf(r, w.terms.Service, ident.Group(w.terms.Target)).nextValidityChange(now)
		}
	})
	if w.stopTimer(); !recheck.IsZero() {
		w.validity = time.AfterFunc(time.Until(recheck), w.listener.wake)
	}
	switch v.rule {
	case "":
	case ruleNoGroup, ruleNoService: // nobody is affiliated any more
		return ending(v, sipbody.NewPresence(w.terms.Service, w.terms.entity()).End())
	default:
		return ending(v, "")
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
	w.watching.Close()
}
