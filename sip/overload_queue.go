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

// Bounds on the ordinary requests that are taken but not yet served.
const (
	maxWaiting      = 8192
	maxWaitingBytes = 128 << 20
	maxPerSender    = 2048
	// maxPerSenderUnderLoad is maxInLane once half of maxWaiting is used, so that a few senders cannot use it all.
	maxPerSenderUnderLoad = 16
	// minCapacity is the queue that is allowed however slow the server has been.
	minCapacity = 512
)

// Bounds on each class above ordinary. Anyone can claim such a class, so a
// request beyond them is an ordinary one.
const (
	maxPrioritised           = 2048
	maxPrioritisedPerAddress = 256 // unless it is trusted
	maxPrioritisedSize       = 32 << 10
)

// How many requests of a class are served at once. Requests that wait for the
// disk together share its sync, but thousands of goroutines would keep the
// socket's reader, and so every response, from the processor.
const (
	ordinaryWindow    = 512
	prioritisedWindow = 128
	// notifyBacklogWindow is the ordinary one while NOTIFYs are behind.
	notifyBacklogWindow = 32
	// laggingWindow is the ordinary one while that reader does not keep up.
	laggingWindow = 96
)

var (
	errOverloaded   = errors.New("the server has too many requests waiting")
	errShuttingDown = errors.New("the server is shutting down")
)

// senderKey is one sender. A proxy's users get a lane each.
type senderKey struct {
	flow   transport.Flow
	sender string
}

// senderQueue is one sender's requests. It is in a queue, or its first request is being served.
type senderQueue struct {
	key      senderKey
	requests []*Request
	counts   [priorityCount]int32 // how many of them each class has

	class   *priorityClass // of its most urgent class
	element *list.Element  // in the gate's queue; nil while it is served
	since   time.Time      // when it joined that
	period  int            // in which its service began
}

// priorityClass lets the lanes of one class through, a window at a time.
type priorityClass struct {
	queue    list.List
	active   int // lanes whose service began in this period
	accepted int // requests
}

type sourceKey struct {
	priority priority
	source   netip.Addr
}

// scheduler serves each sender's requests one at a time, in order of arrival.
type scheduler struct {
	serve          func(*Request)
	notifierBehind func() bool // the NOTIFYs for earlier requests are piling up
	readerLagging  func() bool // unread datagrams are
	trusts         func(transport.Flow) bool
	maxDelay       time.Duration
	workers        sync.WaitGroup
	overloaded     atomic.Bool // no ordinary request is taken

	mu             sync.Mutex
	bySender       map[senderKey]*senderQueue
	classes        [priorityCount]priorityClass
	bySource       map[sourceKey]int
	onConnection   map[transport.Flow]int
	drained        sync.Cond
	waiting, bytes int
	idle           []chan *senderQueue // the worker that rested last has the warmest stack
	closed         bool

	period, served int
	periodBegan    time.Time
	capacity       int // the requests that get served in maxDelay, as measured
}

func (l *scheduler) init(s *Server) {
	l.serve, l.maxDelay, l.drained.L, l.periodBegan = s.serve, s.config.MaxQueueDelay, &l.mu, time.Now()
	l.notifierBehind = func() bool { return s.notifier.behind.Load() }
	l.readerLagging = func() bool { return s.transport.Lagging() }
	l.trusts = func(flow transport.Flow) bool { return s.transport.Trusts(flow) }
	l.bySender, l.bySource, l.onConnection = map[senderKey]*senderQueue{}, map[sourceKey]int{}, map[transport.Flow]int{}
}

func senderKeyOf(r *Request) senderKey {
	header := "From"
	if r.msg.Method == "REGISTER" { // a core registers all its users from one From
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

// canPrioritise reports whether the request's class has room for it.
func (l *scheduler) canPrioritise(r *Request) bool {
	if r.priority == ordinary || sizeOf(r.msg) > maxPrioritisedSize {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.classes[r.priority].accepted < maxPrioritised && (l.bySource[sourceKeyOf(r)] < maxPrioritisedPerAddress || l.trusts(r.flow))
}

func sourceKeyOf(r *Request) sourceKey { return sourceKey{r.priority, r.flow.Remote.Addr()} }

func (l *scheduler) add(r *Request) error {
	if !l.canPrioritise(r) {
		r.priority = ordinary
	}
	key := senderKeyOf(r)
	l.mu.Lock()
	defer l.mu.Unlock()
	n := l.bySender[key]
	switch {
	case l.closed:
		return errShuttingDown
	case r.priority != ordinary:
	case l.overloaded.Load(), n != nil && (len(n.requests) >= maxPerSender || len(n.requests) >= maxPerSenderUnderLoad && l.waiting >= maxWaiting/2):
		return errOverloaded
	}
	if n == nil {
		n = &senderQueue{key: key}
		l.bySender[key] = n
	}
	n.requests = append(n.requests, r)
	l.count(n, r, 1)
	// An urgent request takes its sender's earlier ones along, to keep their order.
	if n.class == nil || n.element != nil && r.priority != ordinary && n.class != &l.classes[n.priority()] {
		l.enqueue(n, r.received)
	}
	l.startReady(r.received)
	return nil
}

// count adds a request to every tally, or with -1 takes it out.
func (l *scheduler) count(n *senderQueue, r *Request, step int) {
	n.counts[r.priority] += int32(step)
	l.classes[r.priority].accepted += step
	l.waiting, l.bytes = l.waiting+step, l.bytes+step*sizeOf(r.msg)
	if r.priority != ordinary {
		addCount(l.bySource, sourceKeyOf(r), step)
	}
	if r.flow.Protocol != transport.UDP && addCount(l.onConnection, r.flow, step) == 0 {
		l.drained.Broadcast()
	}
}

// addCount changes a count, and keeps none that is zero.
func addCount[K comparable](counts map[K]int, key K, step int) int {
	count := counts[key] + step
	if counts[key] = count; count == 0 {
		delete(counts, key)
	}
	return count
}

func (n *senderQueue) priority() priority {
	c := emergency
	for n.counts[c] == 0 {
		c--
	}
	return c
}

func (l *scheduler) enqueue(n *senderQueue, now time.Time) {
	if n.element != nil {
		n.class.queue.Remove(n.element)
	}
	n.class = &l.classes[n.priority()]
	n.element, n.since = n.class.queue.PushBack(n), now
}

func (g *priorityClass) first() *senderQueue {
	n, _ := g.queue.Front().Value.(*senderQueue)
	return n
}

// next takes the lane whose turn it is, or gives nil.
func (l *scheduler) next() *senderQueue {
	windows := [priorityCount]int{ordinaryWindow, prioritisedWindow, prioritisedWindow}
	if l.notifierBehind() {
		windows[ordinary] = notifyBacklogWindow
	} else if l.readerLagging() {
		windows[ordinary] = laggingWindow
	}
	for c := emergency; c >= ordinary; c-- {
		if g := &l.classes[c]; g.queue.Len() > 0 && g.active < windows[c] {
			n := g.first()
			g.queue.Remove(n.element)
			g.active++
			n.element, n.period = nil, l.period
			return n
		}
	}
	return nil
}

// startReady starts every lane whose turn it is, and judges the queue that is left.
//
// Its age alone would refuse everything until a backlog had gone, and then
// admit the next. Its length alone would refuse a burst that an idle server
// gets through in time.
func (l *scheduler) startReady(now time.Time) {
	for n := l.next(); n != nil; n = l.next() {
		if last := len(l.idle) - 1; last >= 0 {
			l.idle[last] <- n
			l.idle = l.idle[:last]
		} else {
			l.workers.Go(func() { l.work(n) })
		}
	}
	g := &l.classes[ordinary]
	l.overloaded.Store(g.accepted >= maxWaiting || l.bytes >= maxWaitingBytes ||
		g.queue.Len() >= max(l.capacity, minCapacity) && now.Sub(g.first().since) > l.maxDelay/2)
}

// tick ends a period. A request that outlasts one is waiting for something
// else, such as a silent partner, and leaves its place in the window to others.
func (l *scheduler) tick(now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if elapsed := now.Sub(l.periodBegan); elapsed > 0 {
		l.capacity = (l.capacity + int(time.Duration(l.served)*l.maxDelay/elapsed)) / 2
	}
	l.period, l.periodBegan, l.served = l.period+1, now, 0
	for c := range l.classes {
		l.classes[c].active = 0
	}
	l.startReady(now)
}

func (l *scheduler) work(n *senderQueue) {
	wake := make(chan *senderQueue, 1)
	for ; n != nil; n = <-wake {
		l.mu.Lock()
		for n != nil {
			r := n.requests[0]
			l.mu.Unlock()
			l.serve(r)
			now := time.Now()
			l.mu.Lock()
			l.finish(n, now)
			n = l.next()
			l.startReady(now)
		}
		if l.closed || len(l.idle) >= ordinaryWindow {
			close(wake)
		} else {
			l.idle = append(l.idle, wake)
		}
		l.mu.Unlock()
	}
}

func (l *scheduler) finish(n *senderQueue, now time.Time) {
	if l.served++; n.period == l.period {
		n.class.active--
	}
	l.count(n, n.requests[0], -1)
	if n.requests[0], n.requests = nil, n.requests[1:]; len(n.requests) > 0 {
		l.enqueue(n, now)
	} else {
		delete(l.bySender, n.key)
	}
}

// drain returns once no request from the connection is waiting.
func (l *scheduler) drain(flow transport.Flow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.onConnection[flow] > 0 {
		l.drained.Wait()
	}
}

// close takes no more requests, and returns once those taken are served.
func (l *scheduler) close() {
	l.mu.Lock()
	l.closed = true
	for _, wake := range l.idle {
		close(wake)
	}
	l.idle = nil
	l.mu.Unlock()
	l.workers.Wait()
}
