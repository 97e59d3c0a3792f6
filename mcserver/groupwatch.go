package mcserver

import (
	"cmp"
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/ident"
	"mcxd/internal/policy"
	"mcxd/internal/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// groupViews holds the documents of the groups that are watched, so that one is
// rendered once for each change and view, however many watch it.
type groupViews struct {
	mu      sync.Mutex
	byGroup map[topic]map[viewKey]*groupView
}

// viewKey is what, besides the group's state, decides a document.
type viewKey struct {
	entity, tuples string
	items          sipbody.Items
	domain         string // if only its users are shown
}

type groupView struct {
	watchers int // guarded by groupViews.mu
	current  atomic.Bool

	mu   sync.Mutex
	body string
	hash uint64
}

func (g *groupViews) acquire(t topic, key viewKey) *groupView {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.byGroup == nil {
		g.byGroup = map[topic]map[viewKey]*groupView{}
	}
	if g.byGroup[t] == nil {
		g.byGroup[t] = map[viewKey]*groupView{}
	}
	if g.byGroup[t][key] == nil {
		g.byGroup[t][key] = &groupView{}
	}
	view := g.byGroup[t][key]
	view.watchers++
	return view
}

func (g *groupViews) release(t topic, key viewKey) {
	g.mu.Lock()
	defer g.mu.Unlock()
	view := g.byGroup[t][key]
	if view.watchers--; view.watchers == 0 {
		if delete(g.byGroup[t], key); len(g.byGroup[t]) == 0 {
			delete(g.byGroup, t)
		}
	}
}

func (g *groupViews) outdate(t topic) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, view := range g.byGroup[t] {
		view.current.Store(false)
	}
}

// document gives the view's document, and renders it first if it is outdated.
func (v *groupView) document(render func() string) (body string, hash uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if !v.current.Swap(true) {
		v.body = render()
		v.hash = maphash.String(stateSeed, v.body)
	}
	return v.body, v.hash
}

// groupWatcher sends the per-group document (TS 24.379 9.2.2.3.10) when it has changed.
type groupWatcher struct {
	watching
	key      viewKey
	view     *groupView
	sent     uint64
	validity *time.Timer // for when a rule of the group starts or ceases to hold
}

func (s *Server) watchGroup(t *terms, wake func()) sip.Watcher {
	key := viewKey{t.entity(), strings.Join(t.Tuples, "\x00"), t.Items, s.confinedTo(t)}
	return &groupWatcher{watching: s.watch(t, wake), key: key, view: s.groupViews.acquire(topicOf(t.Service, t.Target), key)}
}

func (w *groupWatcher) Next(full bool) (sip.Notification, bool) {
	// The rights are checked after rendering, so nothing newer than them is shown.
	body, hash := w.view.document(w.render)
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

func (w *groupWatcher) render() string {
	s, t, domain := w.server, w.terms, w.key.domain
	var data policy.GroupData
	s.store.View(func(r store.Reader) {
		if g := s.groupOf(r, t.Service, ident.Group(t.Target)); g != nil {
			data = s.describe(r, g, func(user ident.User) bool { return t.wants(string(user)) && (domain == "" || user.Domain() == domain) })
		}
	})
	if domain != "" {
		confine(&data, domain)
	}
	return sipbody.RenderGroupData(t.Service, t.entity(), &data, cmp.Or(t.Items, sipbody.AllItems))
}

func (w *groupWatcher) stopTimer() {
	if w.validity != nil {
		w.validity.Stop()
	}
}

func (w *groupWatcher) Close() {
	w.stopTimer()
	w.server.groupViews.release(topicOf(w.terms.Service, w.terms.Target), w.key)
	w.watching.Close()
}
