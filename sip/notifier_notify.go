package sip

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// maxFailures is how many NOTIFYs in a row may fail to be sent, or be refused temporarily, before the
// subscription ends. That takes about five minutes.
const maxFailures = 14

// maxClosures is how many connections in a row a subscription's large NOTIFYs may cost a user, if there is
// no other way to send them.
const maxClosures = 2

// peerRetry is the longest pause, in T1, after a failed NOTIFY to a configured server.
const peerRetry = 10

// notifierDialog sends the NOTIFYs of one subscription, one at a time.
//
// It is busy from the moment that it is queued until its NOTIFY transaction or its store write is done.
// notifier.mu guards the second group of fields. The last group belongs to whoever made it busy.
type notifierDialog struct {
	notifier *notifier
	key      dialogKey

	sub     *subscription // as committed; nil once it is deleted or has another owner
	busy    bool
	counted bool           // in the backlog
	woken   bool           // since sendNext last started
	retry   *time.Timer    // set while it waits after a failure
	branch  string         // of its latest NOTIFY
	sent    store.Instant  // when that NOTIFY was sent
	awaited transport.Flow // on which it waits for its turn, or the zero value

	watcher  Watcher
	params   []byte // for which watcher was created
	served   uint32 // the Requests for which the full state has been delivered
	cseq     uint32 // the last one used
	failures int
	closures int            // how many large NOTIFYs in a row have been lost with their connection
	turn     transport.Flow // on which its turn has come, during sendNext
}

func (d *notifierDialog) wake() {
	d.notifier.mu.Lock()
	defer d.notifier.mu.Unlock()
	d.woken = true
	d.schedule()
}

// update sets the committed record. The notifier's lock is held.
func (d *notifierDialog) update(sub *subscription) {
	d.sub = sub
	d.setBusy(d.busy)
	d.wakeNow()
}

// wakeNow wakes the dialog even if it waits to retry. The notifier's lock is held.
func (d *notifierDialog) wakeNow() {
	if d.retry != nil {
		d.retry.Stop()
		d.retry = nil
	}
	d.woken = true
	d.schedule()
}

func (d *notifierDialog) schedule() {
	if n := d.notifier; d.woken && !d.busy && d.retry == nil && !n.closed {
		d.setBusy(true)
		n.queue = append(n.queue, d)
		n.queued.Signal()
	}
}

// setBusy also maintains notifier.backlog, which does not count a deleted subscription.
func (d *notifierDialog) setBusy(busy bool) {
	if d.counted {
		d.notifier.backlog--
	}
	if d.busy, d.counted = busy, busy && d.sub != nil; d.counted {
		d.notifier.backlog++
	}
}

// release marks the dialog idle, and queues it again if it was woken meanwhile.
func (d *notifierDialog) release() {
	d.notifier.mu.Lock()
	defer d.notifier.mu.Unlock()
	d.setBusy(false)
	d.schedule()
}

// watch makes sure that the watcher matches the subscription's current parameters.
func (d *notifierDialog) watch(sub *subscription) (err error) {
	if d.watcher != nil && bytes.Equal(d.params, sub.Params) {
		return nil
	}
	d.unwatch()
	pkg := d.notifier.packages[sub.Event]
	if pkg == nil {
		return fmt.Errorf("the event %s is not served any more", sub.Event)
	}
	d.params = sub.Params
	d.watcher, err = pkg.watch(sub.Params, d.wake)
	return err
}

func (d *notifierDialog) unwatch() {
	if d.watcher != nil {
		d.watcher.Close()
		d.watcher = nil
	}
}

// sendNext does the dialog's next step, usually a NOTIFY. Unless the subscription is gone, every path
// through it ends in release, retryIn or end.
func (d *notifierDialog) sendNext(sub *subscription) {
	turn := d.turn
	d.turn = transport.Flow{}
	switch {
	case sub == nil:
		d.unwatch() // it stays busy, so it is never queued again
	case !d.notifier.server.store.Holds(sub.Owner):
		d.release() // until it has a new owner
	case sub.Subscriber.Server && d.notifier.server.peerOf(sub.Subscriber) == nil:
		d.log(sub, "peer", "the subscriber is not a configured server any more")
		d.end(sub, nil)
	case d.waitsForPeer(sub):
	case d.cseq+2 > sub.CSeqLimit: // one is kept back for a last NOTIFY
		d.notifier.server.spawn(func() { d.reserveCSeqs(sub.Owner) })
	case d.closures >= maxClosures && d.notifier.server.reachable(sub):
		d.end(sub, &Notification{End: probation, Cause: errSizeRefused.Error() + ", which closes the connection"})
	default:
		switch note, ok := d.render(sub); {
		case note.End != "":
			d.end(sub, &note)
		case sub.Expires == 0:
			d.end(sub, &Notification{Body: note.Body, Beside: note.Beside, End: timedOut})
		case !ok:
			d.release()
		default:
			d.notify(sub, note, turn)
		}
	}
}

func (d *notifierDialog) render(sub *subscription) (note Notification, ok bool) {
	defer func() {
		if fault := recover(); fault != nil {
			d.notifier.server.config.Log.Error().Interface("panic", fault).Bytes("stack", debug.Stack()).
				Msg("a watcher failed")
			note = Notification{End: probation, Cause: "the server failed: its log has the reason"}
		}
	}()
	if err := d.watch(sub); err != nil {
		return Notification{End: NoResource, Cause: err.Error()}, true
	}
	full := d.served != sub.Requests || sub.Expires == 0
	note, ok = d.watcher.Next(full)
	return note, ok || full
}

// reserveCSeqs stores the next block of CSeqs. The commit wakes the dialog again.
func (d *notifierDialog) reserveCSeqs(owner store.NodeID) {
	table := d.notifier.table
	err := d.notifier.server.store.Update(func(tx *store.Tx) error {
		if sub := table.Get(tx, d.key); sub != nil && sub.Owner == owner {
			raised := *sub
			raised.CSeqLimit = max(d.cseq+cseqBlock, sub.CSeqLimit)
			table.Put(tx, d.key, &raised)
		}
		return nil
	})
	if err != nil {
		d.retryIn(d.backoff())
		return
	}
	d.release()
}

// notify sends a NOTIFY that does not end the subscription. If the peer is behind with its reading, the
// body is dropped and rendered again at the dialog's turn, so a waiting dialog holds no state.
func (d *notifierDialog) notify(sub *subscription, note Notification, turn transport.Flow) {
	o, undelivered := d.request(sub, note), note.Undelivered
	large := o.size() > transport.MaxShared
	o.turn, o.postpone = turn, func(flow transport.Flow, size int) {
		if d.served = 0; undelivered != nil {
			undelivered()
		}
		if d.refreshedSince(sub) {
			d.release()
		} else {
			d.awaitTurn(flow, size)
		}
	}
	d.notifier.server.send(o, func(response *sipmsg.Message, err error) {
		if (err != nil || response.Status >= 300) && undelivered != nil {
			undelivered()
		}
		if large && !sub.Subscriber.Server && errors.Is(err, errConnectionClosed) {
			d.closures++
		}
		d.onResponse(sub, large, response, err)
	})
}

// awaitTurn waits like retryIn, so a refresh from another flow wakes the dialog, but only until the flow has room.
func (d *notifierDialog) awaitTurn(flow transport.Flow, size int) {
	n := d.notifier
	n.mu.Lock()
	defer n.mu.Unlock()
	if d.wait(64 * n.server.config.t1); d.awaited == flow {
		return
	}
	d.awaited = flow
	n.server.transport.AwaitTurn(flow, size, func() {
		n.mu.Lock()
		sub, mine := d.sub, d.awaited == flow
		if mine {
			d.awaited = transport.Flow{}
		}
		if !mine || d.retry == nil || d.busy || n.closed {
			n.mu.Unlock()
			return
		}
		d.retry.Stop()
		d.retry, d.woken, d.turn = nil, false, flow
		d.setBusy(true)
		n.mu.Unlock()
		d.sendNext(sub)
	})
}

// reachable reports whether a subscription has UDP or an open connection.
func (s *Server) reachable(sub *subscription) bool {
	flow := s.registrar.livePath(sub.Subscriber, &sub.Path).Flow
	return flow.Protocol == transport.UDP || s.transport.Open(flow)
}

// request makes the dialog's next NOTIFY.
func (d *notifierDialog) request(sub *subscription, note Notification) *outgoingRequest {
	s := d.notifier.server
	event, state := sub.Event, "active;expires="+seconds(max(1, secondsUntil(sub.Expires, store.Now())))
	if sub.EventID != "" {
		event += ";id=" + sub.EventID
	}
	if note.End != "" {
		state = "terminated;reason=" + string(note.End)
	}
	d.cseq++
	o := &outgoingRequest{
		method: "NOTIFY", path: s.registrar.livePath(sub.Subscriber, &sub.Path),
		from: sub.Local, to: sub.Remote, callID: sub.CallID, cseq: d.cseq, contact: &Contact{},
		headers: []Header{{Name: "Event", Value: event}, {Name: "Subscription-State", Value: state}},
	}
	if h := s.nextHopTo(sub.Subscriber); h != nil {
		o.configuredHop = h.path
	}
	if note.Cause != "" {
		o.headers = append(o.headers, warning(s.config.Domain, note.Cause))
	}
	if note.Body != "" {
		body := Part{Type: d.notifier.packages[sub.Event].contentType, Body: note.Body}
		o.parts = append(slices.Clip(note.Beside), body)
	}
	o.owner, o.sending = sub.Owner, d.onSending
	s.store.AwaitAcks()
	return o
}

func (d *notifierDialog) onSending(o *outgoingRequest, _ transport.Flow) {
	d.notifier.mu.Lock()
	defer d.notifier.mu.Unlock()
	d.branch, d.sent = o.branch, store.Now()
}

// onResponse handles the result of a NOTIFY (RFC 6665 4.2.2).
func (d *notifierDialog) onResponse(sub *subscription, large bool, response *sipmsg.Message, err error) {
	if h := d.notifier.server.nextHopTo(sub.Subscriber); h != nil {
		h.note("NOTIFY", response, err)
	}
	switch tooLarge := sizeFailure(response, err); {
	case err == nil && response.Status < 300:
		d.served, d.failures, d.closures = sub.Requests, 0, 0
		d.release()
	case !d.notifier.server.store.Holds(sub.Owner): // the failure may be due to a stall of this node
		d.release()
	case tooLarge != "":
		d.end(sub, &Notification{End: probation, Cause: tooLarge})
	case sub.Subscriber.Server &&
		(err != nil || response.Status == 408 || response.Status >= 500 && !endsSubscription(response.Status)):
		// Keep retrying: a peer with several nodes or a proxy may never learn that this NOTIFY failed,
		// and its state would stay out of date.
		if d.served = 0; d.refreshedSince(sub) {
			d.release()
		} else {
			d.retryIn(min(d.backoff(), peerRetry*d.notifier.server.config.t1))
		}
	case errors.Is(err, errTimeout) && !d.refreshedSince(sub),
		err == nil && endsSubscription(response.Status),
		d.failures >= maxFailures:
		d.giveUp(sub, large, response, err)
	case d.refreshedSince(sub):
		d.release()
	default:
		d.served = 0
		delay := d.backoff()
		if err == nil {
			delay = max(delay, retryAfter(response))
		}
		d.retryIn(delay)
	}
}

// sizeFailure returns the cause if a NOTIFY has failed for its size, and otherwise "".
func sizeFailure(response *sipmsg.Message, err error) string {
	switch {
	case errors.Is(err, errSizeRefused):
		return err.Error()
	case errors.Is(err, transport.ErrTooLarge):
		return err.Error() + ": subscribe over TCP"
	case err == nil && (response.Status == 413 || response.Status == 513):
		return fmt.Sprintf("%v, which answered %d", errSizeRefused, response.Status)
	}
	return ""
}

// giveUp ends a subscription whose NOTIFY has failed. A large one may have been lost on the way for its
// size, so the subscriber may still get a small one with the cause.
func (d *notifierDialog) giveUp(sub *subscription, large bool, response *sipmsg.Message, err error) {
	refused := err == nil && response.Status != 408 && endsSubscription(response.Status)
	if err == nil {
		err = fmt.Errorf("the subscriber answered %d", response.Status)
	}
	if large && !refused {
		d.end(sub, &Notification{End: probation, Cause: "the state may be too large for the path: " + err.Error()})
		return
	}
	d.log(sub, "notify-failed", err.Error())
	d.end(sub, nil)
}

func retryAfter(response *sipmsg.Message) time.Duration {
	value := response.Get("Retry-After")
	asked, _ := sipmsg.ParseSeconds(strings.TrimSuffix(value, strings.TrimLeft(value, "0123456789")))
	return time.Duration(min(asked, defaultSubscription)) * time.Second
}

// refreshedSince reports a later SUBSCRIBE, which may have brought a better path.
func (d *notifierDialog) refreshedSince(sub *subscription) bool {
	d.notifier.mu.Lock()
	defer d.notifier.mu.Unlock()
	return d.sub != nil && d.sub.Requests != sub.Requests
}

func endsSubscription(status int) bool {
	switch status {
	case 404, 405, 408, 410, 416, 480, 481, 482, 483, 484, 485, 489, 501, 604: // 408 is a proxy's timer F
		return true
	}
	return false
}

// backoff counts a failure and returns the delay before the retry. The first retry is immediate, since
// the cause is often only a connection that had just closed. Later delays double from 1 s to 32 s.
func (d *notifierDialog) backoff() time.Duration {
	if d.failures++; d.failures == 1 {
		return 0
	}
	t1 := d.notifier.server.config.t1
	return backoff.Policy{First: 2 * t1, Max: 64 * t1}.Delay(d.failures - 2)
}

func (d *notifierDialog) retryIn(delay time.Duration) {
	d.notifier.mu.Lock()
	defer d.notifier.mu.Unlock()
	d.wait(delay)
}

// wait is retryIn with the notifier's lock held.
func (d *notifierDialog) wait(delay time.Duration) {
	n := d.notifier
	d.setBusy(false)
	d.woken = true
	d.retry = time.AfterFunc(delay, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		d.wakeNow()
	})
}

// end deletes the subscription, and then sends its last NOTIFY, if there is one.
func (d *notifierDialog) end(sub *subscription, last *Notification) {
	n := d.notifier
	n.server.spawn(func() {
		free := func() {}
		err := n.server.store.Update(func(tx *store.Tx) error {
			if now := n.table.Get(tx, d.key); now != nil && now.Owner != sub.Owner || !n.server.store.Holds(sub.Owner) {
				return errNotOwner
			}
			if n.table.Delete(tx, d.key); last != nil {
				free = n.quota.hold(n.quota.ending, sub.Subscriber.account())
			}
			return nil
		})
		if err != nil {
			free()
			d.served = 0
			d.retryIn(d.backoff())
			return
		}
		d.unwatch()
		if last == nil {
			return
		}
		if last.End != timedOut {
			d.log(sub, string(last.End), cmp.Or(last.Cause, "the server ended it"))
		}
		d.notifyLast(sub, *last, free)
	})
}

// notifyLast sends the NOTIFY that ends a subscription, and sends it without its body if that is too large.
func (d *notifierDialog) notifyLast(sub *subscription, last Notification, finished func()) {
	s, o := d.notifier.server, d.request(sub, last)
	large := o.size() > transport.MaxShared
	done := func(response *sipmsg.Message, err error) {
		cause := sizeFailure(response, err)
		if cause == "" && large && err != nil {
			cause = "the state may be too large for the path: " + err.Error()
		}
		if cause == "" || last.Body == "" {
			finished()
			return
		}
		d.notifyLast(sub, Notification{End: last.End, Cause: cause}, finished)
	}
	o.postpone = func(flow transport.Flow, size int) {
		s.transport.AwaitTurn(flow, size, func() {
			o.turn = flow
			s.send(o, done)
		})
	}
	s.send(o, done)
}

func (d *notifierDialog) log(sub *subscription, rule, reason string) {
	event := d.notifier.server.config.Log.Info().Str("event", sub.Event)
	refusallog.New(event).User(string(sub.Subscriber.URI)).Msg("subscription ended", rule, reason)
}
