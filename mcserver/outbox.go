package mcserver

import (
	"sync"

	"mcxd/internal/store"
)

// outbox does what follows from a transaction, such as a MESSAGE or a log line,
// in commit order and after the response to the request that caused it.
type outbox struct {
	mu     sync.Mutex
	queued sync.Cond
	queue  []func()
	closed bool
	worker sync.WaitGroup
}

func (o *outbox) start(st *store.Store) {
	o.queued.L = &o.mu
	o.worker.Go(func() {
		for batch := o.take(); len(batch) > 0; batch = o.take() {
			st.AwaitAcks()
			for _, action := range batch {
				action()
			}
		}
	})
}

// take waits for actions. It gives none only once the outbox is closed.
func (o *outbox) take() []func() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) == 0 && !o.closed {
		o.queued.Wait()
	}
	batch := o.queue
	o.queue = nil
	return batch
}

// after runs the action if the transaction commits. The action must not block.
func (o *outbox) after(tx *store.Tx, action func()) { tx.OnCommit(func() { o.add(action) }) }

// add is after for a follower, whose transaction has committed.
func (o *outbox) add(action func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.queue = append(o.queue, action)
	o.queued.Signal()
}

func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	o.queued.Signal()
	o.mu.Unlock()
	o.worker.Wait()
}
