package sip

import (
	"container/list"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// Limits on the ordinary requests that are queued but not yet served.
const (
	maxWaiting      = 8192
	maxWaitingBytes = 128 << 20
	maxPerSender    = 2048
	// maxPerSenderUnderLoad replaces maxPerSender once half of maxWaiting is used, so that a few senders
	// cannot fill the queue.
	maxPerSenderUnderLoad = 16
	// minCapacity is the queue length that is allowed however slow the server has been.
	minCapacity = 512
)

// Limits on each priority above ordinary. Anyone can claim such a priority, so a request beyond these
// limits is treated as ordinary.
const (
	maxPrioritised           = 2048
	maxPrioritisedPerAddress = 256 // unless it is trusted
	maxPrioritisedSize       = 32 << 10
)

// A window is how many requests of one priority are served at once. Requests that wait for the disk
// together share one sync, but thousands of goroutines would starve the UDP reader of CPU, and so delay
// every response.
const (
	ordinaryWindow    = 512
	prioritisedWindow = 128
	// notifyBacklogWindow replaces ordinaryWindow while the notifier has a backlog.
	notifyBacklogWindow = 32
	// laggingWindow replaces ordinaryWindow while the UDP reader does not keep up.
	laggingWindow = 96
)

var (
	errOverloaded       = errors.New("the server has too many requests waiting")
	errSenderOverloaded = errors.New("this sender has too many requests waiting")
	errShuttingDown     = errors.New("the server is shutting down")
)

// senderKey identifies one sender. Each user behind a proxy has a queue of its own.
type senderKey struct {
	flow   transport.Flow
	sender string
}

// senderQueue holds one sender's requests. It either waits in a priorityClass, or its first request is being served.
type senderQueue struct {
	key      senderKey
	requests []*Request
	counts   [priorityCount]int32 // the number of requests of each priority

	class   *priorityClass // that of its most urgent request
	element *list.Element  // in class.queue; nil while it is being served
	since   time.Time      // when it joined class.queue
	period  int            // in which its service began
}

// priorityClass holds the sender queues of one priority that wait for a place in its window.
type priorityClass struct {
	queue    list.List
	active   int // sender queues whose service began in this period
	accepted int // requests
}

type sourceKey struct {
	priority priority
	source   netip.Addr
}

// scheduler serves each sender's requests one at a time, in order of arrival.
type scheduler struct {
	serve          func(*Request)
	notifierBehind func() bool // NOTIFYs for earlier requests are piling up
	readerLagging  func() bool // unread datagrams are piling up
	trusts         func(transport.Flow) bool
	maxDelay       time.Duration
	workers        sync.WaitGroup
	overloaded     atomic.Bool // new ordinary requests are refused

	mu             sync.Mutex
	bySender       map[senderKey]*senderQueue
	classes        [priorityCount]priorityClass
	bySource       map[sourceKey]int
	onConnection   map[transport.Flow]int
	drained        sync.Cond
	waiting, bytes int
	idle           []chan *senderQueue // used as a stack: the latest worker's memory is most likely cached
	closed         bool

	period, served int
	periodBegan    time.Time
	slowUntil      time.Time // the last argument of newlySlow
	capacity       int       // how many requests are served in maxDelay, as measured
}

func (sc *scheduler) init(s *Server) {
	sc.serve, sc.maxDelay, sc.drained.L, sc.periodBegan = s.serve, s.config.MaxQueueDelay, &sc.mu, time.Now()
	sc.notifierBehind = func() bool { return s.notifier.behind.Load() }
	sc.readerLagging = func() bool { return s.transport.Lagging() }
	sc.trusts = func(flow transport.Flow) bool { return s.transport.Trusts(flow) }
	sc.bySender, sc.bySource = map[senderKey]*senderQueue{}, map[sourceKey]int{}
	sc.onConnection = map[transport.Flow]int{}
}

func senderKeyOf(r *Request) senderKey {
	header := "From"
	if r.msg.Method == "REGISTER" { // an IMS core registers all its users with one From
		header = "To"
	}
	// A peer has one From for all its dialogs, which need no order among them.
	if r.msg.Method == "SUBSCRIBE" || r.msg.Method == "NOTIFY" {
		if peer, uri := r.server.claimedPeer(r); peer != nil && peer.HasPSI(uri) {
			return senderKey{r.flow, r.Header("Call-ID")}
		}
	}
	sender, _ := sipmsg.ParseAddress(r.Header(header))
	return senderKey{r.flow, sender.URI}
}

func sizeOf(m *sipmsg.Message) int {
	size := len(m.URI) + len(m.Body)
	for _, h := range m.Headers {
		size += len(h.Name) + len(h.Value) + 32
	}
	return size
}

// canPrioritise reports whether the request has a priority above ordinary whose limits leave room for it.
func (sc *scheduler) canPrioritise(r *Request) bool {
	if r.priority == ordinary || sizeOf(r.msg) > maxPrioritisedSize {
		return false
	}
	sc.mu.Lock()
	defer sc.mu.Unlock()
	return sc.classes[r.priority].accepted < maxPrioritised &&
		(sc.bySource[sourceKeyOf(r)] < maxPrioritisedPerAddress || sc.trusts(r.flow))
}

func sourceKeyOf(r *Request) sourceKey { return sourceKey{r.priority, r.flow.Remote.Addr()} }

func (sc *scheduler) add(r *Request) error {
	if !sc.canPrioritise(r) {
		r.priority = ordinary
	}
	key := senderKeyOf(r)
	sc.mu.Lock()
	defer sc.mu.Unlock()
	q := sc.bySender[key]
	switch {
	case sc.closed:
		return errShuttingDown
	case r.priority != ordinary:
	case sc.overloaded.Load():
		return errOverloaded
	case q != nil && len(q.requests) >= maxPerSender,
		q != nil && len(q.requests) >= maxPerSenderUnderLoad && sc.waiting >= maxWaiting/2:
		return errSenderOverloaded
	}
	if q == nil {
		q = &senderQueue{key: key}
		sc.bySender[key] = q
	}
	q.requests = append(q.requests, r)
	sc.count(q, r, 1)
	// An urgent request promotes its sender's earlier requests too, to keep their order.
	if q.class == nil || q.element != nil && r.priority != ordinary && q.class != &sc.classes[q.priority()] {
		sc.enqueue(q, r.received)
	}
	sc.startReady(r.received)
	return nil
}

// count adds a request to every counter, or with a step of -1 removes it.
func (sc *scheduler) count(q *senderQueue, r *Request, step int) {
	q.counts[r.priority] += int32(step)
	sc.classes[r.priority].accepted += step
	sc.waiting, sc.bytes = sc.waiting+step, sc.bytes+step*sizeOf(r.msg)
	if r.priority != ordinary {
		addCount(sc.bySource, sourceKeyOf(r), step)
	}
	if r.flow.Protocol != transport.UDP && addCount(sc.onConnection, r.flow, step) == 0 {
		sc.drained.Broadcast()
	}
}

// addCount changes a count, and deletes it from the map at zero.
func addCount[K comparable](counts map[K]int, key K, step int) int {
	count := counts[key] + step
	if counts[key] = count; count == 0 {
		delete(counts, key)
	}
	return count
}

func (q *senderQueue) priority() priority {
	c := emergency
	for q.counts[c] == 0 {
		c--
	}
	return c
}

func (sc *scheduler) enqueue(q *senderQueue, now time.Time) {
	if q.element != nil {
		q.class.queue.Remove(q.element)
	}
	q.class = &sc.classes[q.priority()]
	q.element, q.since = q.class.queue.PushBack(q), now
}

func (class *priorityClass) first() *senderQueue {
	q, _ := class.queue.Front().Value.(*senderQueue)
	return q
}

// next dequeues the sender queue to serve next, highest priority first, or returns nil.
func (sc *scheduler) next() *senderQueue {
	windows := [priorityCount]int{ordinaryWindow, prioritisedWindow, prioritisedWindow}
	if sc.notifierBehind() {
		windows[ordinary] = notifyBacklogWindow
	} else if sc.readerLagging() {
		windows[ordinary] = laggingWindow
	}
	for c := emergency; c >= ordinary; c-- {
		if class := &sc.classes[c]; class.queue.Len() > 0 && class.active < windows[c] {
			q := class.first()
			class.queue.Remove(q.element)
			class.active++
			q.element, q.period = nil, sc.period
			return q
		}
	}
	return nil
}

// startReady starts a worker for each sender queue that fits its window, and then decides whether the
// server is overloaded.
//
// The decision needs both the age and the length of the queue. Age alone would refuse everything until a
// backlog had gone, and then admit the next one. Length alone would refuse a burst that an idle server
// gets through in time.
func (sc *scheduler) startReady(now time.Time) {
	for q := sc.next(); q != nil; q = sc.next() {
		if last := len(sc.idle) - 1; last >= 0 {
			sc.idle[last] <- q
			sc.idle = sc.idle[:last]
		} else {
			sc.workers.Go(func() { sc.work(q) })
		}
	}
	class := &sc.classes[ordinary]
	sc.overloaded.Store(class.accepted >= maxWaiting || sc.bytes >= maxWaitingBytes ||
		class.queue.Len() >= max(sc.capacity, minCapacity) && now.Sub(class.first().since) > sc.maxDelay/2)
}

// tick ends a measuring period. A request that outlasts a period is waiting for something else, such as
// a silent partner, so it no longer counts against the window.
func (sc *scheduler) tick(now time.Time) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if elapsed := now.Sub(sc.periodBegan); elapsed > 0 {
		sc.capacity = (sc.capacity + int(time.Duration(sc.served)*sc.maxDelay/elapsed)) / 2
	}
	sc.period, sc.periodBegan, sc.served = sc.period+1, now, 0
	for c := range sc.classes {
		sc.classes[c].active = 0
	}
	sc.startReady(now)
}

// newlySlow lists the waiting requests that were received before a time, but not before that of the last call.
func (sc *scheduler) newlySlow(before time.Time) (slow []*Request) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for _, q := range sc.bySender {
		for _, r := range q.requests {
			if !r.received.Before(before) {
				break
			}
			if !r.received.Before(sc.slowUntil) {
				slow = append(slow, r)
			}
		}
	}
	sc.slowUntil = before
	return slow
}

func (sc *scheduler) work(q *senderQueue) {
	wake := make(chan *senderQueue, 1)
	for ; q != nil; q = <-wake {
		sc.mu.Lock()
		for q != nil {
			r := q.requests[0]
			sc.mu.Unlock()
			sc.serve(r)
			now := time.Now()
			sc.mu.Lock()
			sc.finish(q, now)
			q = sc.next()
			sc.startReady(now)
		}
		if sc.closed || len(sc.idle) >= ordinaryWindow {
			close(wake)
		} else {
			sc.idle = append(sc.idle, wake)
		}
		sc.mu.Unlock()
	}
}

func (sc *scheduler) finish(q *senderQueue, now time.Time) {
	if sc.served++; q.period == sc.period {
		q.class.active--
	}
	sc.count(q, q.requests[0], -1)
	if q.requests[0], q.requests = nil, q.requests[1:]; len(q.requests) > 0 {
		sc.enqueue(q, now)
	} else {
		delete(sc.bySender, q.key)
	}
}

// drain returns once no request from the connection is waiting.
func (sc *scheduler) drain(flow transport.Flow) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for sc.onConnection[flow] > 0 {
		sc.drained.Wait()
	}
}

// close stops accepting requests, and returns once the queued ones are served.
func (sc *scheduler) close() {
	sc.mu.Lock()
	sc.closed = true
	for _, wake := range sc.idle {
		close(wake)
	}
	sc.idle = nil
	sc.mu.Unlock()
	sc.workers.Wait()
}
