package delivery

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
)

const (
	// costPerRecipient spaces the work that grows with a group: loading its notices, and storing
	// their progress. Changes merge meanwhile, so a flood of repeats costs no more than one each time.
	costPerRecipient = 30 * time.Microsecond
	// sendBatch is how many MESSAGEs one group sends before the other groups get their turn.
	sendBatch = 32
	// loadBatch is after how many recipients one group stops loading, and lets the others run.
	loadBatch = 10000
	// maxLoadPause is how long the next change waits at most.
	maxLoadPause = 500 * time.Millisecond
)

// sender sends the stored notices. Only the goroutine of its loop uses its state.
type sender struct {
	notices *Notices
	store   *store.Store
	clients *outbound.Clients
	log     zerolog.Logger
	loop    *outbound.Outbox
	// busy spares the loop the changes of users while there is nothing to send.
	busy   atomic.Bool
	closed atomic.Bool

	groups map[model.GroupKey]*group
	byUser map[model.UserKey][]*queue // the oldest first

	unsaved map[*active]struct{}
	saving  bool
	savers  sync.WaitGroup
}

// group is the notices of one group that are being sent.
type group struct {
	key     model.GroupKey
	notices map[noticeKey]*active
	queues  map[Recipient]*queue
	ready   []*queue // those that may send now, in turn
	window  window

	changed  map[noticeKey]struct{} // in the store, and not loaded yet
	nextLoad time.Time
	// sending and probing say that a call of send, or a check for a stalled window, is scheduled.
	sending, probing bool
}

// active is a notice that is being sent.
type active struct {
	*notice
	key     noticeKey
	subject subject
	// remaining is nil once the notice has been replaced or deleted.
	remaining map[Recipient]*progress
}

func newSender(notices *Notices, clients *outbound.Clients, log zerolog.Logger) *sender {
	return &sender{
		notices: notices, store: notices.db.Store, clients: clients, log: log, loop: outbound.NewOutbox(notices.db.Store),
		groups: map[model.GroupKey]*group{}, byUser: map[model.UserKey][]*queue{}, unsaved: map[*active]struct{}{},
	}
}

func (s *sender) close() {
	s.closed.Store(true)
	s.loop.Close()
	s.forget()
	s.savers.Wait()
	batch, _ := s.takeUnsaved()
	_ = s.write(batch) // at worst, some notices are sent again after the restart
}

// after runs an action on the loop after a delay.
func (s *sender) after(delay time.Duration, action func()) {
	if delay <= 0 {
		s.loop.Add(action)
	} else {
		time.AfterFunc(delay, func() { s.loop.Add(action) })
	}
}

func (s *sender) noticeChanged(group model.GroupKey, key noticeKey) {
	if s.store.Leads() {
		s.loop.Add(func() { s.markChanged(group, key) })
	}
}

// leads reports whether this node sends. If it does not, it forgets what it was sending.
func (s *sender) leads() bool {
	if s.store.Leads() {
		return true
	}
	s.forget()
	return false
}

// forget abandons the MESSAGEs in flight, and drops all that was loaded.
func (s *sender) forget() {
	for _, g := range s.groups {
		for _, q := range g.queues {
			q.enter(idle)
		}
	}
	clear(s.groups)
	clear(s.byUser)
	s.busy.Store(false)
}

// resume loads all the stored notices, if this node leads.
func (s *sender) resume() {
	if !s.leads() {
		return
	}
	var all map[noticeKey]*notice
	s.store.View(func(r store.Reader) { all = maps.Collect(s.notices.table.All(r)) })
	for key, n := range all {
		s.markChanged(n.groupKey(), key)
	}
	for _, g := range s.groups { // another node may have led meanwhile
		for key := range g.notices {
			s.markChanged(g.key, key)
		}
	}
}

func (s *sender) markChanged(key model.GroupKey, changed noticeKey) {
	g := s.groups[key]
	if g == nil {
		g = &group{key: key, notices: map[noticeKey]*active{}, queues: map[Recipient]*queue{}}
		s.groups[key] = g
		s.busy.Store(true)
	}
	if g.changed == nil {
		g.changed = map[noticeKey]struct{}{}
		s.after(time.Until(g.nextLoad), func() { s.load(g) })
	}
	g.changed[changed] = struct{}{}
}

// current reports whether this node still sends the group's notices.
func (s *sender) current(g *group) bool { return s.leads() && s.groups[g.key] == g && !s.closed.Load() }

// load queues the group's new notices, in the order of their serials, and drops those that they replace.
func (s *sender) load(g *group) {
	if !s.current(g) {
		return
	}
	var added []*active
	work := 0
	s.store.View(func(r store.Reader) {
		// Commits that are visible, but not yet reported, must not be overtaken by later ones.
		for key := range s.notices.byGroup.Find(r, g.key) {
			g.changed[key] = struct{}{}
		}
		serial := func(key noticeKey) uint64 { return cmp.Or(s.notices.table.Get(r, key), &notice{}).Serial }
		inOrder := func(a, b noticeKey) int { return cmp.Compare(serial(a), serial(b)) }
		maps.DeleteFunc(g.changed, func(key noticeKey, _ struct{}) bool {
			return g.notices[key] != nil && g.notices[key].Serial == serial(key)
		})
		for _, key := range slices.SortedFunc(maps.Keys(g.changed), inOrder) {
			if work >= loadBatch {
				break
			}
			delete(g.changed, key)
			if a := s.reload(r, g, key); a != nil {
				added, work = append(added, a), work+len(a.remaining)
			}
		}
	})
	for _, a := range added {
		for _, to := range slices.SortedFunc(maps.Keys(a.remaining), compareRecipients) {
			s.enqueue(g, to, a)
		}
		if len(a.remaining) == 0 {
			s.markUnsaved(a)
		}
		s.wake(g.queues[a.Except]) // the client that cancels may still have the alert queued
	}
	pause := min(time.Duration(work+len(g.notices))*costPerRecipient, maxLoadPause)
	if g.nextLoad = time.Now().Add(pause); len(g.changed) > 0 {
		s.after(pause, func() { s.load(g) })
		return
	}
	g.changed = nil
	s.dropIfIdle(g)
}

// reload drops the notice that is being sent under a key, and returns the stored one, if there is one.
func (s *sender) reload(r store.Reader, g *group, key noticeKey) *active {
	old, stored := g.notices[key], s.notices.table.Get(r, key)
	if old != nil {
		for to := range old.remaining {
			s.wake(g.queues[to])
		}
		old.remaining = nil
		delete(g.notices, key)
	}
	if stored == nil {
		return nil
	}
	recipients := s.notices.recipients(r, stored)
	a := &active{notice: stored, key: key, subject: stored.subject()}
	a.remaining = make(map[Recipient]*progress, len(recipients))
	for i := range recipients {
		a.remaining[recipients[i].Recipient] = &recipients[i]
	}
	g.notices[key] = a
	return a
}

func compareRecipients(a, b Recipient) int {
	return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Client, b.Client))
}

func (s *sender) dropIfIdle(g *group) {
	if s.groups[g.key] == g && len(g.notices)+len(g.queues) == 0 && g.changed == nil {
		delete(s.groups, g.key)
		s.busy.Store(len(s.groups) > 0)
	}
}

func (s *sender) scheduleSend(g *group) {
	if !g.sending && len(g.ready) > 0 {
		g.sending = true
		s.loop.Add(func() { s.send(g) })
	}
}

// send sends one batch of the group's MESSAGEs, and then goes to the back of the loop's queue.
func (s *sender) send(g *group) {
	if g.sending = false; !s.current(g) {
		return
	}
	var attempts []attempt
	s.store.View(func(r store.Reader) {
		for range min(sendBatch, g.window.room(), len(g.ready)) {
			q := g.ready[0]
			if g.ready = g.ready[1:]; q.state == ready {
				attempts = s.appendAttempt(attempts, r, q)
			}
		}
	})
	for _, a := range attempts {
		s.start(a)
	}
	if g.window.room() > 0 {
		s.scheduleSend(g)
	} else if !g.probing {
		g.probing = true
		answered := g.window.answered
		s.after(stallTime, func() {
			if g.probing = false; g.window.answered == answered {
				g.window.stalled()
			}
			s.scheduleSend(g)
		})
	}
	s.dropIfIdle(g)
}
