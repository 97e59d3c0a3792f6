package sip

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// longestRefresh is the longest interval, in T1, between two SUBSCRIBEs of a dialog: an hour.
const longestRefresh = 7200

// SubscribeOptions describes a subscription at a configured server. Its Headers must include Event and
// Accept. Its Parts are sent with every SUBSCRIBE except the one that unsubscribes.
type SubscribeOptions struct {
	Outbound
	Expires uint32
	// Notified handles each NOTIFY, one at a time and in order. It may wait for the store. The NOTIFY is
	// answered when it returns: with 200, or as for a Handler's error, after which the Subscriber asks
	// for the full state again.
	Notified func(ReceivedNotify) error
	// Refused, if not nil, receives each failure response to an initial SUBSCRIBE. It must not block.
	Refused func(Response)
	// LeaderOnly is for a subscription whose notifications are stored, and so reach every node of a
	// cluster. It has a dialog only while this node is the leader.
	LeaderOnly bool
}

// ReceivedNotify is the content of a NOTIFY that a Subscriber received.
type ReceivedNotify struct {
	Parts []Part
	// First says that it is the first NOTIFY of a dialog, and so replaces all earlier state.
	First bool
	// End is set if the notifier has ended the subscription, and Cause is its Warning.
	End   EndReason
	Cause string
}

// Subscriber keeps up one subscription (RFC 6665 4.1) until it is closed. It
// refreshes, and after any failure or end subscribes anew, with a back-off of
// at most 5 s. It is not stored: its owner subscribes again after a restart.
type Subscriber struct {
	hop       *nextHop
	notifier  remoteNotifier
	notifying sync.Mutex

	// hop.mu guards these.
	options  SubscribeOptions
	dialog   *subscriberDialog // nil between dialogs
	timer    *time.Timer
	failures int
	wanted   bool // a SUBSCRIBE is due
	busy     bool // it is queued, or waits for an answer
	closed   bool
}

// remoteNotifier is the other end of a Subscriber: a configured peer, or an S-CSCF.
type remoteNotifier interface {
	// firstRequest returns the SUBSCRIBE that starts a dialog. hop.mu is held.
	firstRequest() *outgoingRequest
	// authenticate refuses a NOTIFY that somebody else has sent.
	authenticate(r *Request) error
	// retryDelay is the pause before the next dialog, after that many earlier failures in a row.
	retryDelay(failures int) time.Duration
}

// peerNotifier is the remoteNotifier of Server.Subscribe.
type peerNotifier struct{ *Subscriber }

func (p peerNotifier) firstRequest() *outgoingRequest {
	return p.hop.server.requestToPeer("SUBSCRIBE", p.options.Outbound)
}

func (p peerNotifier) authenticate(r *Request) error {
	if peer := p.hop.peer; !peer.Admits(r.server.proofOf(r)) {
		return &Refusal{Status: 403, Rule: "peer", Cause: peer.Demand()}
	}
	return nil
}

// retryDelay is 100 ms, and then twice as long each time, up to 5 s.
func (p peerNotifier) retryDelay(failures int) time.Duration {
	t1 := p.hop.server.config.t1
	return backoff.Policy{First: t1 / 5, Max: 10 * t1}.Delay(failures)
}

type subscriberDialog struct {
	request    outgoingRequest // the template for the next SUBSCRIBE
	remoteCSeq uint32
	notified   bool
}

func (d *subscriberDialog) confirmed() bool { return tagOf(d.request.to) != "" }

// Subscribe starts a subscription. Neither it nor the Subscriber's methods block or use the store.
func (s *Server) Subscribe(options SubscribeOptions) *Subscriber {
	sub := &Subscriber{hop: s.nextHops.to(options.To, options.URI), options: options}
	sub.notifier = peerNotifier{sub}
	sub.start()
	return sub
}

func (sub *Subscriber) start() {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	sub.hop.subscribers[sub] = struct{}{}
	sub.schedule()
}

// restart gives up the dialog, whose next NOTIFY then gets 481, and subscribes anew.
func (sub *Subscriber) restart() {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	if !sub.closed {
		sub.drop()
		sub.schedule()
	}
}

// Renew asks for the whole state again, with new bodies unless parts is nil.
func (sub *Subscriber) Renew(parts []Part) {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	if parts != nil {
		sub.options.Parts = parts
	}
	sub.schedule()
}

// Close unsubscribes. A call of Notified that is under way may still finish.
func (sub *Subscriber) Close() {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	if !sub.closed {
		sub.closed = true
		sub.schedule()
	}
}

func (sub *Subscriber) schedule() {
	if sub.wanted = true; !sub.busy {
		sub.stopTimer()
		sub.busy, sub.hop.queue = true, append(sub.hop.queue, sub)
	}
}

func (sub *Subscriber) stopTimer() {
	if sub.timer != nil {
		sub.timer.Stop()
		sub.timer = nil
	}
}

func (sub *Subscriber) after(delay time.Duration, due func()) {
	sub.stopTimer()
	var timer *time.Timer
	timer = time.AfterFunc(delay, func() {
		sub.hop.mu.Lock()
		defer sub.hop.unlockAndSend()
		if sub.timer == timer {
			due()
		}
	})
	sub.timer = timer
}

// next returns a function that sends the SUBSCRIBE that is due, or nil if none is.
func (sub *Subscriber) next() (send func()) {
	s := sub.hop.server
	if sub.wanted = false; sub.leftToLeader() {
		sub.drop()
		sub.busy = false
	}
	if sub.closed && sub.dialog == nil {
		delete(sub.hop.subscribers, sub)
		return nil
	}
	if !sub.busy {
		return nil
	}
	if sub.dialog == nil {
		sub.dialog = &subscriberDialog{request: *sub.notifier.firstRequest()}
		s.subscribers.Store(tagOf(sub.dialog.request.from), sub)
	}
	d, expires := sub.dialog, sub.options.Expires
	o := d.request
	d.request.cseq++
	if o.parts = sub.options.Parts; sub.closed {
		o.parts, expires = nil, 0
	}
	if o.branch, o.contact = s.newBranch(), (&Contact{}); sub.options.LeaderOnly {
		o.owner = s.store.Node()
	}
	o.headers = append(slices.Clip(o.headers), Header{Name: "Expires", Value: seconds(expires)})
	return func() {
		s.send(&o, func(response *sipmsg.Message, err error) {
			// Use a new goroutine, or sends that fail at once would recurse.
			s.spawn(func() { sub.onResponse(d, &o, expires, response, err) })
		})
	}
}

func (sub *Subscriber) onResponse(
	d *subscriberDialog, o *outgoingRequest, asked uint32, response *sipmsg.Message, err error,
) {
	h, t1 := sub.hop, sub.hop.server.config.t1
	h.note("SUBSCRIBE", response, err)
	refused := err == nil && response.Status >= 300 && tagOf(o.to) == ""
	if refused && sub.options.Refused != nil {
		sub.options.Refused(wholeResponse(response))
	}
	h.mu.Lock()
	defer h.unlockAndSend()
	h.waiting, sub.busy = h.waiting-1, false
	switch {
	case sub.dialog != d: // a NOTIFY has ended it
		sub.retry()
	case err != nil || response.Status >= 300:
		sub.drop()
		sub.retry()
	case asked == 0:
		sub.after(64*t1, func() { sub.drop(); sub.schedule() }) // unless the last NOTIFY comes first
		return
	default:
		routes := response.List("Record-Route")
		slices.Reverse(routes)
		d.confirm(response.Get("To"), response, routes)
		sub.awaitRefresh(d, response)
	}
	if sub.wanted && !refused || sub.closed {
		sub.schedule()
	}
}

// awaitRefresh schedules the refresh, and gives up a dialog whose first NOTIFY does not arrive (timer N).
func (sub *Subscriber) awaitRefresh(d *subscriberDialog, response *sipmsg.Message) {
	t1 := sub.hop.server.config.t1
	granted, err := sipmsg.ParseSeconds(response.Get("Expires"))
	if err != nil {
		granted = sub.options.Expires
	}
	refresh := min(max(time.Duration(granted)*time.Second/2, t1), longestRefresh*t1)
	first := min(refresh, 64*t1)
	sub.after(first, func() {
		if d.notified {
			sub.after(refresh-first, sub.schedule)
			return
		}
		sub.drop()
		sub.schedule()
	})
}

// confirm records the peer's tag, route set and target from a 2xx or a NOTIFY, whichever comes first.
// They go into the headers of our later requests, which are still sent to the configured next hop.
func (d *subscriberDialog) confirm(address string, m *sipmsg.Message, routes []string) {
	path := transport.Path{Target: d.request.path.Target, Routes: d.request.path.Routes}
	if !d.confirmed() {
		d.request.to, path.Routes = address, routes
	}
	contact, err := sipmsg.ParseAddress(m.Get("Contact"))
	if err == nil && checkRoute(contact, "Record-Route", path.Routes) == nil {
		path.Target = contact.URI
	}
	d.request.path = &path
}

func (sub *Subscriber) drop() {
	if sub.dialog != nil {
		sub.hop.server.subscribers.Delete(tagOf(sub.dialog.request.from))
		sub.dialog = nil
	}
}

// retry subscribes anew after a pause.
func (sub *Subscriber) retry() {
	sub.after(sub.notifier.retryDelay(sub.failures), sub.schedule)
	sub.failures++
}

// serveNotify serves NOTIFY (RFC 6665 4.1.3).
func (s *Server) serveNotify(r *Request) error {
	found, _ := s.subscribers.Load(r.to.Params.Get("tag"))
	sub, ok := found.(*Subscriber)
	if bus := s.cluster.bus; !ok && bus != nil && bus.Lives(nodeIn(r.to.Params.Get("tag"))) {
		return Refuse(503, "the node that has this subscription cannot be reached")
	}
	if !ok {
		return noSuchSubscription()
	}
	if err := sub.notifier.authenticate(r); err != nil {
		return err
	}
	sub.notifying.Lock()
	defer sub.notifying.Unlock()
	received, err := sub.acceptNotify(r)
	if received != nil {
		err = sub.options.Notified(*received)
		sub.afterNotified(err == nil, received.End != "")
	}
	if err == nil {
		r.Respond(Response{Status: 200})
	}
	return err
}

// noSuchSubscription is a routine refusal, since it is how a notifier learns that we have restarted.
func noSuchSubscription() error {
	return &Refusal{Status: 481, Cause: "this server has no such subscription", routine: true}
}

// acceptNotify checks a NOTIFY against the dialog, and updates the dialog. It returns neither a result
// nor an error if the Subscriber is closed, so that the NOTIFY only gets its 200.
func (sub *Subscriber) acceptNotify(r *Request) (*ReceivedNotify, error) {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	if sub.leftToLeader() {
		sub.drop()
	}
	d := sub.dialog
	if d == nil || d.request.callID != r.callID || d.confirmed() && tagOf(d.request.to) != r.from.Params.Get("tag") {
		return nil, noSuchSubscription()
	}
	asked, params := sipmsg.CutParams((&sipmsg.Message{Headers: d.request.headers}).Get("Event"))
	if !strings.EqualFold(r.event(), asked) || r.EventParam("id") != params.Get("id") { // RFC 6665 8.2.1
		return nil, Refuse(481, "the subscription in this dialog is to the event %s", asked)
	}
	if d.notified && r.cseq < d.remoteCSeq {
		return nil, Refuse(500, "CSeq %d is older than the %d of this dialog", r.cseq, d.remoteCSeq)
	}
	received := &ReceivedNotify{Parts: r.parts, First: !d.notified}
	d.confirm(r.Header("From"), r.msg, r.List("Record-Route"))
	d.remoteCSeq, d.notified = r.cseq, true
	if state, params := sipmsg.CutParams(r.Header("Subscription-State")); strings.EqualFold(state, "terminated") {
		received.End = cmp.Or(EndReason(strings.ToLower(params.Get("reason"))), timedOut)
		received.Cause = r.Header("Warning")
		switch sub.drop(); {
		case sub.closed:
			sub.schedule()
		case !sub.busy:
			sub.retry()
		}
	}
	if sub.closed {
		return nil, nil
	}
	return received, nil
}

func (sub *Subscriber) afterNotified(accepted, ended bool) {
	sub.hop.mu.Lock()
	defer sub.hop.unlockAndSend()
	switch {
	case ended:
	case accepted:
		sub.failures = 0
	case sub.busy:
		sub.drop() // the response to the pending SUBSCRIBE then causes a retry
	default:
		sub.retry()
	}
}
