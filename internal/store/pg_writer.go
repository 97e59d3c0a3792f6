package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// pollEvery is the interval of the poll, which detects a lost notification or an unavailable database.
	pollEvery = 500 * time.Millisecond
	// lockNotAvailable is the SQLSTATE of lock_timeout.
	lockNotAvailable = "55P03"
)

var errLockTimeout = unavailable(errors.New("PostgreSQL is slow, or another node holds its lock"))

// waiters is the callers who wait for the same query.
type waiters struct {
	ready   chan struct{}
	err     error
	callers sync.WaitGroup // those who may still run a transaction
}

func (r *waiters) release(err error) {
	if r != nil {
		r.err = err
		close(r.ready)
	}
}

// await joins the waiters for the next query and, once that has succeeded, calls then.
func (c *cluster) await(next **waiters, then func()) error {
	c.mu.Lock()
	if err := c.unavailable; err != nil {
		c.mu.Unlock()
		return err
	}
	if *next == nil {
		*next = &waiters{ready: make(chan struct{})}
		signal(c.wake)
	}
	r := *next
	r.callers.Add(1)
	c.mu.Unlock()
	defer r.callers.Done()
	select {
	case <-r.ready:
	case <-time.After(dbTimeout):
		return errLockTimeout
	}
	if r.err == nil {
		then()
	}
	return r.err
}

func (c *cluster) take(next **waiters) *waiters {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := *next
	*next = nil
	return r
}

// Sync returns once View shows every commit that any node had acknowledged when
// it was called. Call it at the start of a request that reads outside Update;
// Update needs none. Concurrent calls share one query, and with Pebble it is free.
//
// It fails with ErrUnavailable within 3 s, and at once while PostgreSQL is known
// to be unavailable. View then still works, on a state that may be old. Do not call it
// from View, Update, OnCommit or a commit listener.
func (s *Store) Sync() error {
	if s.cluster == nil {
		return nil
	}
	return s.cluster.await(&s.cluster.syncWaiters, func() {})
}

func (c *cluster) commitLoop() {
	defer close(c.store.ended)
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for {
		select {
		case _, open := <-c.store.wake:
			if !open {
				c.setUnavailable(errClosed)
				return
			}
			continue
		case <-c.wake:
		case <-poll.C:
		}
		c.step()
	}
}

func (c *cluster) step() {
	c.positionMu.Lock()
	defer c.positionMu.Unlock()
	c.mu.Lock()
	// Only the lock shows that writing works again, and that a commit in doubt has ended.
	writes, reads := c.writeWaiters != nil || c.unavailable != nil, c.syncWaiters != nil || c.started.Load()
	c.mu.Unlock()
	if c.started.Load() {
		c.dropBoot()
	}
	if writes || reads {
		for _, notify := range c.deferredNotify {
			notify()
		}
		c.deferredNotify = nil
	}
	var err error
	switch {
	case writes:
		err = c.write()
	case reads:
		err = c.read()
	}
	if err != nil {
		c.logFailure(err, "PostgreSQL cannot be used, so writes are refused until it can")
		c.setUnavailable(unavailable(err))
	}
}

// setUnavailable makes all waiting and later callers fail with err, until it is called with nil.
func (c *cluster) setUnavailable(err error) {
	c.mu.Lock()
	was := c.unavailable
	c.unavailable = err
	c.mu.Unlock()
	if err != nil {
		c.take(&c.writeWaiters).release(err)
		c.take(&c.syncWaiters).release(err)
	} else if was != nil {
		c.recovered()
	}
}

// fetch reads the tail. It tries twice on a connection that broke while it was idle.
func (c *cluster) fetch(query func(operation, position) (tail, error)) (t tail, err error) {
	for {
		old := c.writer.conn != nil
		err = c.writer.do(c.open, func(op operation) (err error) { t, err = query(op, c.at); return err })
		if err == nil || !old || errors.Is(err, errNoResponse) || sqlState(err) == lockNotAvailable {
			return t, err
		}
	}
}

func (c *cluster) read() error {
	readers := c.take(&c.syncWaiters) // before the query, which must be later than their calls
	t, err := c.fetch(operation.readTail)
	if err == nil && t.complete {
		err = c.apply(t)
	} else if err == nil {
		err = c.reload()
	}
	readers.release(unavailable(err))
	return err
}

// write takes the write lock, runs the waiting transactions and commits them.
// If the lock is not granted in time, they wait for the next attempt.
func (c *cluster) write() error {
	t, err := c.fetch(operation.lock)
	switch {
	case sqlState(err) == lockNotAvailable:
		signal(c.wake)
		return cmp.Or(c.writer.exec(c.open, evictQuery), c.read())
	case err != nil:
		return err
	case !t.complete:
		signal(c.wake)
		return cmp.Or(c.writer.exec(c.open, "ROLLBACK"), c.reload())
	}
	// Nothing is committed while the lock is held, so the tail is new enough for every caller that is waiting now.
	readers, writers := c.take(&c.syncWaiters), c.take(&c.writeWaiters)
	stop := c.keepLock()
	if err = c.apply(t); err == nil {
		c.setUnavailable(nil)
	}
	readers.release(unavailable(err))
	writers.release(unavailable(err))
	if writers != nil {
		writers.callers.Wait()
	}
	lost := stop()
	b := c.store.nextBatch()
	if b == nil || len(b.writes) == 0 {
		if lost == nil {
			lost = c.writer.exec(c.open, "ROLLBACK")
		}
		if b != nil {
			c.store.publish(b)
		}
		return cmp.Or(err, lost)
	}
	return c.store.finish(b, func(writes []write) error {
		if lost != nil {
			return lost
		}
		return c.commit(writes)
	})
}

// keepLock sends empty queries until stop is called, so that PostgreSQL does not end the transaction as idle.
func (c *cluster) keepLock() (stop func() error) {
	var (
		mu      sync.Mutex
		timer   *time.Timer
		stopped bool
		lost    error
	)
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(pollEvery, func() {
		mu.Lock()
		defer mu.Unlock()
		if !stopped {
			if lost = c.writer.exec(c.open, "SELECT"); lost == nil {
				timer.Reset(pollEvery)
			}
		}
	})
	return func() error {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
		return lost
	}
}

// commit needs the lock. After an error the position stays, so if the commit
// went through after all, the node reads it from the log like any other commit.
func (c *cluster) commit(writes []write) error {
	next := c.at.next()
	err := c.writer.do(context.Background(), func(op operation) error {
		return op.commit(writes, next, int64(c.options.LogSize), c.name)
	})
	if err == nil {
		c.at = next
	}
	return err
}
