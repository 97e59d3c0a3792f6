package delivery

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/sip"
)

// maxUnaffiliated bounds one user's notices about groups that it is not in. Beyond it the oldest
// is dropped. The others are bounded by the user's affiliations and by the groups' members.
const maxUnaffiliated = 1024

var retries = backoff.Policy{First: 500 * time.Millisecond, Max: 10 * time.Second, Jitter: true}

// queue is one client's notices about one group, in order.
type queue struct {
	group   *group
	to      Recipient
	notices []*active
	// compactAt is the length at which the notices that are finished are taken out.
	compactAt int
	state     queueState
	abandon   context.CancelFunc // of the attempt in flight
	// epoch rises with each change of state, so that a late timer or response is recognised.
	epoch    int
	failures int          // in a row
	endpoint sip.Endpoint // of the last attempt
	replying bool         // that attempt was a receipt, whose endpoint need not be the record's
}

type queueState uint8

const (
	idle queueState = iota // it has only alerts that the client has refused
	ready
	inFlight
	backingOff
)

// enter also ends the transaction of an attempt, whose retransmission could otherwise pass the next notice.
func (q *queue) enter(state queueState) {
	if q.state == inFlight {
		q.abandon()
	}
	q.state, q.epoch = state, q.epoch+1
}

func (q *queue) userKey() model.UserKey {
	svc, _ := q.group.key.Split()
	return model.Scope(svc, q.to.User)
}

// enqueue adds a notice behind the client's others. It replaces an earlier one that it repeats, by
// taking the last place and not that one's, so that an alert never passes a cancellation.
func (s *sender) enqueue(g *group, to Recipient, a *active) {
	q := g.queues[to]
	if q == nil {
		q = &queue{group: g, to: to}
		g.queues[to], s.byUser[q.userKey()] = q, append(s.byUser[q.userKey()], q)
	}
	s.finishRepeated(g, a, to)
	if len(q.notices) >= q.compactAt {
		q.notices = slices.DeleteFunc(q.notices, func(earlier *active) bool { return earlier.remaining[to] == nil })
		q.compactAt = 2 * len(q.notices)
	}
	q.notices = append(q.notices, a)
	if a.Unaffiliated {
		s.limitUnaffiliated(q.userKey())
	}
	s.wake(q)
}

// finishRepeated takes a client off an earlier notice that says the same under another key: one for
// that client alone if the later notice is for the whole group, and the reverse.
func (s *sender) finishRepeated(g *group, later *active, to Recipient) {
	other := later.subject.key(to)
	if other == later.key {
		other = later.subject.key(Recipient{})
	}
	if earlier := g.notices[other]; earlier != nil && earlier.Serial < later.Serial {
		s.finish(earlier, to)
	}
}

func (s *sender) limitUnaffiliated(user model.UserKey) {
	count := 0
	for _, q := range slices.Backward(s.byUser[user]) {
		for _, a := range slices.Backward(q.notices) {
			if a.Unaffiliated && a.remaining[q.to] != nil {
				if count++; count > maxUnaffiliated {
					s.logFailure(a, q.to, 0, errors.New("the client has too many notices that it has not taken"))
					s.finish(a, q.to)
				}
			}
		}
	}
}

// finish takes a client off a notice.
func (s *sender) finish(a *active, to Recipient) {
	if a.remaining[to] != nil {
		delete(a.remaining, to)
		s.markUnsaved(a)
	}
}

// wake ends a queue's back-off, because it has something new to send or to check.
func (s *sender) wake(q *queue) {
	if q != nil && (q.state == idle || q.state == backingOff) {
		s.makeReady(q)
	}
}

func (s *sender) makeReady(q *queue) {
	q.enter(ready)
	q.group.ready = append(q.group.ready, q)
	s.scheduleSend(q.group)
}

// backOff makes a queue ready after a delay, unless its state changes before then.
func (s *sender) backOff(q *queue) {
	q.enter(backingOff)
	epoch := q.epoch
	s.after(retries.Delay(q.failures), func() {
		if q.epoch == epoch {
			s.makeReady(q)
		}
	})
}

func (s *sender) userChanged(user model.UserKey, moved bool) {
	if !s.busy.Load() {
		return
	}
	s.loop.Add(func() {
		for _, q := range s.byUser[user] {
			if q.state == inFlight && !q.replying && (moved || s.hasNewEndpoint(user, q)) {
				s.makeReady(q) // no answer will come from the old address
			} else {
				s.wake(q)
			}
		}
	})
}

func (s *sender) hasNewEndpoint(user model.UserKey, q *queue) (changed bool) {
	s.store.View(func(r store.Reader) {
		c := s.notices.db.Users.Get(r, user).Client(q.to.Client)
		changed = c != nil && !c.Endpoint.Same(q.endpoint)
	})
	return changed
}

// attempt is one MESSAGE to one client.
type attempt struct {
	queue  *queue
	notice *active
	alert  *model.Alert
}

// appendAttempt drops the notices that no longer concern a client, and chooses the first of the others.
func (s *sender) appendAttempt(attempts []attempt, r store.Reader, q *queue) []attempt {
	for i := 0; i < len(q.notices); {
		a := q.notices[i]
		if p := a.remaining[q.to]; p != nil {
			switch endpoint, alert, ok := s.notices.resolve(r, a.notice, p); {
			case ok && p.Refused:
				i++
				continue
			case ok:
				q.endpoint, q.replying = endpoint, a.ReplyTo != nil
				return append(attempts, attempt{q, a, alert})
			}
			s.finish(a, q.to)
		}
		q.notices = slices.Delete(q.notices, i, i+1)
	}
	if q.enter(idle); len(q.notices) == 0 {
		user := q.userKey()
		delete(q.group.queues, q.to)
		s.byUser[user] = slices.DeleteFunc(s.byUser[user], func(other *queue) bool { return other == q })
		if len(s.byUser[user]) == 0 {
			delete(s.byUser, user)
		}
	}
	return attempts
}

func (s *sender) start(a attempt) {
	q := a.queue
	q.enter(inFlight)
	var ctx context.Context
	ctx, q.abandon = context.WithCancel(context.Background())
	info, more := a.notice.render(a.notice.remaining[q.to], a.alert)
	epoch, number := q.epoch, q.group.window.next(more)
	s.clients.SendContext(ctx, q.endpoint, info, more, func(response sip.Response, err error) {
		s.loop.Add(func() {
			q.group.window.answer(number)
			s.scheduleSend(q.group)
			if err == nil && response.Status < 300 {
				s.finish(a.notice, q.to) // even if the attempt has been given up meanwhile
			}
			if q.epoch == epoch {
				s.ended(a, response.Status, err)
			}
		})
	})
}

// ended decides what follows an attempt. status is 0 if there is an error.
func (s *sender) ended(a attempt, status int, err error) {
	q := a.queue
	if err == nil && status < 300 {
		q.failures = 0
		s.makeReady(q)
		return
	}
	transient := (err != nil || outbound.IsTransient(status)) && !tooLarge(status, err)
	if q.failures == 0 || !transient {
		s.logFailure(a.notice, q.to, status, err)
	}
	s.noteFailure(a, status, err, transient)
	if !transient || err == nil && q.postpone(a.notice) {
		s.makeReady(q)
	} else {
		s.backOff(q)
	}
	q.failures++
}

// postpone moves a notice that the client has not taken behind the others, with those that must follow
// it, so that it does not hold up another user's alert. It reports whether the next one is untried.
func (q *queue) postpone(failed *active) (untried bool) {
	var others, behind []*active
	for _, a := range q.notices {
		switch p := a.remaining[q.to]; {
		case p == nil:
		case a.dependsOn(failed.notice):
			behind = append(behind, a)
		default:
			untried = untried || p.Failure == "" && len(others) == 0
			others = append(others, a)
		}
	}
	q.notices = slices.Concat(others, behind)
	return untried
}

// tooLarge reports whether the same message would only fail again.
func tooLarge(status int, err error) bool {
	return status == 413 || status == 513 || errors.Is(err, transport.ErrTooLarge)
}

func (s *sender) noteFailure(a attempt, status int, err error, transient bool) {
	p := a.notice.remaining[a.queue.to]
	if p == nil {
		return
	}
	before := *p
	if p.Failure = "answered " + strconv.Itoa(status); err != nil {
		p.Failure = err.Error()
	}
	switch {
	case transient:
	case a.notice.Kind != Alert:
		s.finish(a.notice, a.queue.to)
	case tooLarge(status, err) && a.alert.Location != "" && !p.NoLocation:
		p.NoLocation = true // an alert without its location is better than none
	default:
		p.Refused = true
	}
	if *p != before {
		s.markUnsaved(a.notice)
	}
}

func (s *sender) logFailure(a *active, to Recipient, status int, err error) {
	s.log.Info().Stringer("service", a.Service).Str("user", string(to.User)).Str("group", string(a.Group)).
		Int("status", status).AnErr("reason", err).Msg(logNames[a.Kind] + " was not taken")
}
