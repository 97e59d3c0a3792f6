package sip

import (
	"errors"
	"sync"

	"mcxd/internal/sipmsg"
	"mcxd/internal/transport"
)

// Bounds on the requests that are taken but not yet served.
const (
	maxWaiting      = 8192
	maxWaitingBytes = 128 << 20
	maxInLane       = 2048
	maxIdleWorkers  = 256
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

// lanes serves each sender's requests one at a time, in order of arrival.
type lanes struct {
	serve   func(*Request)
	idle    chan laneKey // a worker with a grown stack is cheaper than a new one
	workers sync.WaitGroup

	mu             sync.Mutex
	queues         map[laneKey][]*Request // the first of each is being served
	onConnection   map[transport.Flow]int
	drained        sync.Cond
	waiting, bytes int
	resting        int
	closed         bool
}

func (l *lanes) init(serve func(*Request)) {
	l.serve, l.idle, l.drained.L = serve, make(chan laneKey, maxIdleWorkers), &l.mu
	l.queues, l.onConnection = map[laneKey][]*Request{}, map[transport.Flow]int{}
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

func sizeOf(r *Request) int {
	size := len(r.msg.Body)
	for _, h := range r.msg.Headers {
		size += len(h.Value) + 32
	}
	return size
}

func (l *lanes) add(r *Request) error {
	key, size := laneOf(r), sizeOf(r)
	l.mu.Lock()
	defer l.mu.Unlock()
	queue := l.queues[key]
	switch {
	case l.closed:
		return errShuttingDown
	case l.waiting >= maxWaiting || l.bytes >= maxWaitingBytes || len(queue) >= maxInLane:
		return errOverloaded
	}
	l.queues[key] = append(queue, r)
	l.waiting, l.bytes = l.waiting+1, l.bytes+size
	if r.flow.Protocol != transport.UDP {
		l.onConnection[r.flow]++
	}
	switch {
	case len(queue) > 0:
	case l.resting > 0:
		l.resting--
		l.idle <- key
	default:
		l.workers.Go(func() { l.work(key) })
	}
	return nil
}

func (l *lanes) work(key laneKey) {
	for open := true; open; key, open = <-l.idle {
		l.mu.Lock()
		for len(l.queues[key]) > 0 {
			r := l.queues[key][0]
			l.mu.Unlock()
			l.serve(r)
			l.mu.Lock()
			l.finish(key, r)
		}
		rest := !l.closed && l.resting+len(l.idle) < maxIdleWorkers
		if rest {
			l.resting++
		}
		l.mu.Unlock()
		if !rest {
			return
		}
	}
}

func (l *lanes) finish(key laneKey, r *Request) {
	if queue := l.queues[key]; len(queue) > 1 {
		queue[0], l.queues[key] = nil, queue[1:]
	} else {
		delete(l.queues, key)
	}
	l.waiting, l.bytes = l.waiting-1, l.bytes-sizeOf(r)
	if r.flow.Protocol != transport.UDP {
		if l.onConnection[r.flow]--; l.onConnection[r.flow] == 0 {
			delete(l.onConnection, r.flow)
			l.drained.Broadcast()
		}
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
	if !l.closed {
		l.closed = true
		close(l.idle)
	}
	l.mu.Unlock()
	l.workers.Wait()
}
