// Package outbound sends the requests that the MC service server originates outside calls.
//
// Clients sends MESSAGEs to MC clients, and Partners sends requests to the servers of
// partner systems. A procedure calls them inside its transaction, and nothing is sent
// unless the transaction commits. The Outbox keeps that work in commit order, and
// behind the response to the request that caused it.
package outbound

import (
	"sync"

	"mcxd/internal/store"
)

// Outbox runs actions one at a time, in commit order, after the responses of their transactions.
type Outbox struct {
	mu     sync.Mutex
	queued sync.Cond
	queue  []func()
	closed bool
	worker sync.WaitGroup
}

// NewOutbox returns an Outbox that runs until Close.
func NewOutbox(st *store.Store) *Outbox {
	o := &Outbox{}
	o.queued.L = &o.mu
	o.worker.Go(func() {
		for batch := o.nextBatch(); len(batch) > 0; batch = o.nextBatch() {
			st.AwaitAcks()
			for _, action := range batch {
				action()
			}
		}
	})
	return o
}

// nextBatch waits for actions. It returns none only once the outbox is closed.
func (o *Outbox) nextBatch() []func() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) == 0 && !o.closed {
		o.queued.Wait()
	}
	batch := o.queue
	o.queue = nil
	return batch
}

// After queues the action if the transaction commits. The action must not block.
func (o *Outbox) After(tx *store.Tx, action func()) { tx.OnCommit(func() { o.Add(action) }) }

// Add queues the action now. It is for a commit listener, whose transaction has committed.
func (o *Outbox) Add(action func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, action)
	o.queued.Signal()
}

// Close returns when the queued actions have run.
func (o *Outbox) Close() {
	o.mu.Lock()
	o.closed = true
	o.queued.Signal()
	o.mu.Unlock()
	o.worker.Wait()
}
