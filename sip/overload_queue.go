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
	maxInLane       = 2048
	// shortLane is maxInLane once half of maxWaiting is used, so that a few senders cannot use it all.
	shortLane = 16
	// minRoom is the queue that is allowed however slow the server has been.
	minRoom = 512
)

// Bounds on each class above ordinary. Anyone can claim such a class, so a
// request beyond them is an ordinary one.
const (
	maxFavoured          = 2048
	maxFavouredOfAddress = 256 // unless it is trusted
	maxFavouredSize      = 32 << 10
)

// How many requests of a class are served at once. Requests that wait for the
// disk together share its sync, but thousands of goroutines would keep the
// socket's reader, and so every response, from the processor.
const (
	ordinaryWindow = 512
	favouredWindow = 128
	// narrowWindow is the ordinary one while NOTIFYs are behind.
	narrowWindow = 32
	// laggingWindow is the ordinary one while that reader does not keep up.
	laggingWindow = 96
)

var (
	errOverloaded   = errors.New("the server has too many requests waiting")
	errShuttingDown = errors.New("the server is shutting down")
)

// laneKey is one sender. A proxy's users get a lane each.
type laneKey struct {
	flow   transport.Flow
	sender string
}

// lane is one sender's requests. It is in a queue, or its first request is being served.
type lane struct {
	key      laneKey
	requests []*Request
	of       [classes]int32 // how many of them each class has

	gate   *gate         // of its most urgent class
	place  *list.Element // in the gate's queue; nil while it is served
	since  time.Time     // when it joined that
	period int           // in which its service began
}

// gate lets the lanes of one class through, a window at a time.
type gate struct {
	queue  list.List
	active int // lanes whose service began in this period
	taken  int // requests
}

type share struct {
	class  class
	source netip.Addr
}

// lanes serves each sender's requests one at a time, in order of arrival.
type lanes struct {
	serve    func(*Request)
	behind   func() bool // the NOTIFYs for earlier requests are piling up
	lagging  func() bool // unread datagrams are
	trusts   func(transport.Flow) bool
	maxDelay time.Duration
	workers  sync.WaitGroup
	crowded  atomic.Bool // no ordinary request is taken

	mu             sync.Mutex
	bySender       map[laneKey]*lane
	gates          [classes]gate
	shares         map[share]int
	onConnection   map[transport.Flow]int
	drained        sync.Cond
	waiting, bytes int
	idle           []chan *lane // the worker that rested last has the warmest stack
	closed         bool

	period, served int
	periodBegan    time.Time
	room           int // the requests that get served in maxDelay, as measured
}

func (l *lanes) init(s *Server) {
	l.serve, l.maxDelay, l.drained.L, l.periodBegan = s.serve, s.config.MaxQueueDelay, &l.mu, time.Now()
	l.behind = func() bool { return s.notifier.behind.Load() }
	l.lagging = func() bool { return s.transport.Lagging() }
	l.trusts = func(flow transport.Flow) bool { return s.transport.Trusts(flow) }
	l.bySender, l.shares, l.onConnection = map[laneKey]*lane{}, map[share]int{}, map[transport.Flow]int{}
}

func laneOf(r *Request) laneKey {
	header := "From"
	if r.msg.Method == "REGISTER" { // a core registers all its users from one From
		header = "To"
	}
	// A peer has one From for all its dialogs, which need no order among them.
	if r.msg.Method == "SUBSCRIBE" || r.msg.Method == "NOTIFY" {
		if peer, uri := r.server.claimedPeer(r); peer != nil && peer.HasPSI(uri) {
			return laneKey{r.flow, r.Header("Call-ID")}
		}
	}
	sender, _ := sipmsg.ParseAddress(r.Header(header))
	return laneKey{r.flow, sender.URI}
}

func sizeOf(m *sipmsg.Message) int {
	size := len(m.URI) + len(m.Body)
	for _, h := range m.Headers {
		size += len(h.Name) + len(h.Value) + 32
	}
	return size
}

// favours reports whether the request's class has room for it.
func (l *lanes) favours(r *Request) bool {
	if r.class == ordinary || sizeOf(r.msg) > maxFavouredSize {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.gates[r.class].taken < maxFavoured && (l.shares[shareOf(r)] < maxFavouredOfAddress || l.trusts(r.flow))
}

func shareOf(r *Request) share { return share{r.class, r.flow.Remote.Addr()} }

func (l *lanes) add(r *Request) error {
	if !l.favours(r) {
		r.class = ordinary
	}
	key := laneOf(r)
	l.mu.Lock()
	defer l.mu.Unlock()
	n := l.bySender[key]
	switch {
	case l.closed:
		return errShuttingDown
	case r.class != ordinary:
	case l.crowded.Load(), n != nil && (len(n.requests) >= maxInLane || len(n.requests) >= shortLane && l.waiting >= maxWaiting/2):
		return errOverloaded
	}
	if n == nil {
		n = &lane{key: key}
		l.bySender[key] = n
	}
	n.requests = append(n.requests, r)
	l.count(n, r, 1)
	// An urgent request takes its sender's earlier ones along, to keep their order.
	if n.gate == nil || n.place != nil && r.class != ordinary && n.gate != &l.gates[n.class()] {
		l.enqueue(n, r.came)
	}
	l.pump(r.came)
	return nil
}

// count adds a request to every tally, or with -1 takes it out.
func (l *lanes) count(n *lane, r *Request, step int) {
	n.of[r.class] += int32(step)
	l.gates[r.class].taken += step
	l.waiting, l.bytes = l.waiting+step, l.bytes+step*sizeOf(r.msg)
	if r.class != ordinary {
		tally(l.shares, shareOf(r), step)
	}
	if r.flow.Protocol != transport.UDP && tally(l.onConnection, r.flow, step) == 0 {
		l.drained.Broadcast()
	}
}

// tally changes a count, and keeps none that is zero.
func tally[K comparable](counts map[K]int, key K, step int) int {
	count := counts[key] + step
	if counts[key] = count; count == 0 {
		delete(counts, key)
	}
	return count
}

func (n *lane) class() class {
	c := emergency
	for n.of[c] == 0 {
		c--
	}
	return c
}

func (l *lanes) enqueue(n *lane, now time.Time) {
	if n.place != nil {
		n.gate.queue.Remove(n.place)
	}
	n.gate = &l.gates[n.class()]
	n.place, n.since = n.gate.queue.PushBack(n), now
}

func (g *gate) first() *lane {
	n, _ := g.queue.Front().Value.(*lane)
	return n
}

// next takes the lane whose turn it is, or gives nil.
func (l *lanes) next() *lane {
	windows := [classes]int{ordinaryWindow, favouredWindow, favouredWindow}
	if l.behind() {
		windows[ordinary] = narrowWindow
	} else if l.lagging() {
		windows[ordinary] = laggingWindow
	}
	for c := emergency; c >= ordinary; c-- {
		if g := &l.gates[c]; g.queue.Len() > 0 && g.active < windows[c] {
			n := g.first()
			g.queue.Remove(n.place)
			g.active++
			n.place, n.period = nil, l.period
			return n
		}
	}
	return nil
}

// pump starts every lane whose turn it is, and judges the queue that is left.
//
// Its age alone would refuse everything until a backlog had gone, and then
// admit the next. Its length alone would refuse a burst that an idle server
// gets through in time.
func (l *lanes) pump(now time.Time) {
	for n := l.next(); n != nil; n = l.next() {
		if last := len(l.idle) - 1; last >= 0 {
			l.idle[last] <- n
			l.idle = l.idle[:last]
		} else {
			l.workers.Go(func() { l.work(n) })
		}
	}
	g := &l.gates[ordinary]
	l.crowded.Store(g.taken >= maxWaiting || l.bytes >= maxWaitingBytes ||
		g.queue.Len() >= max(l.room, minRoom) && now.Sub(g.first().since) > l.maxDelay/2)
}

// tick ends a period. A request that outlasts one is waiting for something
// else, such as a silent partner, and leaves its place in the window to others.
func (l *lanes) tick(now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if elapsed := now.Sub(l.periodBegan); elapsed > 0 {
		l.room = (l.room + int(time.Duration(l.served)*l.maxDelay/elapsed)) / 2
	}
	l.period, l.periodBegan, l.served = l.period+1, now, 0
	for c := range l.gates {
		l.gates[c].active = 0
	}
	l.pump(now)
}

func (l *lanes) work(n *lane) {
	wake := make(chan *lane, 1)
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
			l.pump(now)
		}
		if l.closed || len(l.idle) >= ordinaryWindow {
			close(wake)
		} else {
			l.idle = append(l.idle, wake)
		}
		l.mu.Unlock()
	}
}

func (l *lanes) finish(n *lane, now time.Time) {
	if l.served++; n.period == l.period {
		n.gate.active--
	}
	l.count(n, n.requests[0], -1)
	if n.requests[0], n.requests = nil, n.requests[1:]; len(n.requests) > 0 {
		l.enqueue(n, now)
	} else {
		delete(l.bySender, n.key)
	}
}

// drain returns once no request from the connection is waiting.
func (l *lanes) drain(flow transport.Flow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.onConnection[flow] > 0 {
		l.drained.Wait()
	}
}

// close takes no more requests, and returns once those taken are served.
func (l *lanes) close() {
	l.mu.Lock()
	l.closed = true
	for _, wake := range l.idle {
		close(wake)
	}
	l.idle = nil
	l.mu.Unlock()
	l.workers.Wait()
}
