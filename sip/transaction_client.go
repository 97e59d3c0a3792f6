package sip

import (
	"container/heap"
	"container/list"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// Beyond these limits the oldest client transaction fails, so peers that never answer cannot block
// requests to peers that do.
const (
	maxClientTransactions = 1 << 17
	maxRetransmitBytes    = 128 << 20
)

// ticksInT1 is the resolution of the client transactions' timers, which share one ticker.
const ticksInT1 = 10

var (
	errTimeout             = errors.New("the peer did not answer")
	errTooManyTransactions = errors.New("too many requests are waiting for an answer")
	// errConnectionClosed is for a request that was in flight. The peer may or may not have received it.
	errConnectionClosed = fmt.Errorf("%w before the answer", transport.ErrGone)
)

// clientTransactionKey distinguishes a CANCEL from its INVITE, which has the same branch (RFC 3261 17.1.3).
type clientTransactionKey struct {
	branch string
	cancel bool
}

// clientKeyOf returns the transaction key of a response, or of a request that we sent.
func clientKeyOf(m *sipmsg.Message) clientTransactionKey {
	for top := range sipmsg.Split(m.Get("Via"), ',') {
		_, params := sipmsg.CutParams(top)
		return clientTransactionKey{params.Get("branch"), strings.HasSuffix(m.Get("CSeq"), "CANCEL")}
	}
	return clientTransactionKey{}
}

type clientTransaction struct {
	key        clientTransactionKey
	flow       transport.Flow
	done       responseFunc
	owner      store.NodeID
	invite     bool
	heard      bool          // it has had a provisional response
	proceeding func()        // nil once it is called
	data       []byte        // the request, while it is retransmitted
	interval   time.Duration // timer A or E
	deadline   time.Time     // timer B or F

	due     time.Time // when the earlier of the two timers fires
	index   int       // in the timer heap
	element *list.Element
}

// timerHeap is a heap of transactions, with the one that is due first on top.
type timerHeap []*clientTransaction

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].due.Before(h[j].due) }
func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(item any) {
	t, _ := item.(*clientTransaction)
	t.index, *h = len(*h), append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}

// clientTransactions holds our requests that wait for a final response (RFC 3261 17.1).
type clientTransactions struct {
	t1         time.Duration
	holdsLease func(store.NodeID) bool

	mu           sync.Mutex
	byBranch     map[clientTransactionKey]*clientTransaction
	byConnection map[transport.Flow]map[clientTransactionKey]struct{}
	byAge        list.List // without INVITEs in the Proceeding state, which maxSessions bounds
	timers       timerHeap
	bytes        int
}

func (c *clientTransactions) init(t1 time.Duration) {
	c.t1 = t1
	c.byBranch = map[clientTransactionKey]*clientTransaction{}
	c.byConnection = map[transport.Flow]map[clientTransactionKey]struct{}{}
}

func (c *clientTransactions) leaseLost(t *clientTransaction) bool {
	return t.owner != "" && !c.holdsLease(t.owner)
}

// add starts the transaction of a request that is about to be sent.
func (c *clientTransactions) add(t *clientTransaction, data []byte, now time.Time) {
	t.interval, t.deadline = 64*c.t1, now.Add(64*c.t1)
	if t.flow.Protocol == transport.UDP {
		t.data, t.interval = data, c.t1
	}
	t.due = now.Add(t.interval)
	var displaced []*clientTransaction
	c.mu.Lock()
	if duplicate := c.byBranch[t.key]; duplicate != nil {
		c.remove(duplicate)
	}
	c.bytes += len(t.data)
	for c.byAge.Len() >= maxClientTransactions || c.bytes > maxRetransmitBytes && c.byAge.Len() > 0 {
		oldest, _ := c.byAge.Front().Value.(*clientTransaction)
		c.remove(oldest)
		displaced = append(displaced, oldest)
	}
	c.byBranch[t.key], t.element = t, c.byAge.PushBack(t)
	heap.Push(&c.timers, t)
	if t.flow.Protocol != transport.UDP {
		if c.byConnection[t.flow] == nil {
			c.byConnection[t.flow] = map[clientTransactionKey]struct{}{}
		}
		c.byConnection[t.flow][t.key] = struct{}{}
	}
	c.mu.Unlock()
	for _, oldest := range displaced {
		oldest.done(nil, errTooManyTransactions)
	}
}

func (c *clientTransactions) remove(t *clientTransaction) {
	delete(c.byBranch, t.key)
	c.byAge.Remove(t.element)
	heap.Remove(&c.timers, t.index)
	c.bytes -= len(t.data)
	if delete(c.byConnection[t.flow], t.key); len(c.byConnection[t.flow]) == 0 {
		delete(c.byConnection, t.flow)
	}
}

// tick retransmits the requests that are due, and fails those that have timed out.
func (c *clientTransactions) tick(now time.Time, send func(transport.Flow, []byte) error) {
	for {
		c.mu.Lock()
		if len(c.timers) == 0 || c.timers[0].due.After(now) {
			c.mu.Unlock()
			return
		}
		t := c.timers[0]
		data, expired := t.data, !now.Before(t.deadline)
		if expired {
			c.remove(t)
		} else {
			c.reschedule(t, now)
		}
		c.mu.Unlock()
		switch {
		case expired:
			t.done(nil, errTimeout)
		case c.leaseLost(t):
			c.end(t.key, nil, errNotOwner)
		case data != nil:
			_ = send(t.flow, data) // the deadline covers a failure
		}
	}
}

func (c *clientTransactions) reschedule(t *clientTransaction, now time.Time) {
	if t.interval *= 2; !t.invite {
		t.interval = min(t.interval, 8*c.t1) // T2
	}
	// Count from the due time, so that the ticker's rounding does not accumulate.
	if t.due = t.due.Add(t.interval); !t.due.After(now) {
		t.due = now.Add(t.interval)
	}
	if t.due.After(t.deadline) {
		t.due = t.deadline
	}
	heap.Fix(&c.timers, t.index)
}

// onProvisional handles a 1xx. An INVITE is then no longer retransmitted, and gets the new timeout.
func (c *clientTransactions) onProvisional(key clientTransactionKey, timeout time.Duration) {
	var callback func()
	c.mu.Lock()
	if t := c.byBranch[key]; t != nil {
		t.heard, t.interval = true, time.Hour // reschedule caps this at T2
		if callback, t.proceeding = t.proceeding, nil; callback != nil {
			c.bytes -= len(t.data)
			c.byAge.Remove(t.element)
			t.data, t.deadline = nil, time.Now().Add(timeout)
		}
	}
	c.mu.Unlock()
	if callback != nil {
		callback()
	}
}

// silent reports whether a transaction is pending, and has had no response.
func (c *clientTransactions) silent(key clientTransactionKey) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.byBranch[key]
	return t != nil && !t.heard
}

// end completes a transaction with a response or an error, and reports whether it was still pending.
func (c *clientTransactions) end(key clientTransactionKey, response *sipmsg.Message, err error) bool {
	c.mu.Lock()
	t := c.byBranch[key]
	if t != nil {
		c.remove(t)
	}
	c.mu.Unlock()
	if t != nil {
		t.done(response, err)
	}
	return t != nil
}

// connectionClosed fails the transactions of a connection, whose responses can no longer arrive.
func (c *clientTransactions) connectionClosed(flow transport.Flow) {
	c.mu.Lock()
	keys := c.byConnection[flow]
	delete(c.byConnection, flow)
	c.mu.Unlock()
	for key := range keys {
		c.end(key, nil, errConnectionClosed)
	}
}

// dropAll removes every transaction without calling its responseFunc.
func (c *clientTransactions) dropAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.byBranch {
		c.remove(t)
	}
}
