package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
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
	since   time.Time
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
		*next = &waiters{since: time.Now(), ready: make(chan struct{})}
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
			if open {
				continue
			}
		case <-c.wake:
		case <-poll.C:
		}
		if c.store.isClosed() { // whichever case was chosen, since a step can take seconds
			c.setUnavailable(errClosed)
			return
		}
		c.step()
	}
}

func (c *cluster) step() {
	c.positionMu.Lock()
	defer c.positionMu.Unlock()
	c.mu.Lock()
	failed := c.unavailable != nil
	writes, reads := c.writeWaiters != nil || failed, c.syncWaiters != nil || c.started.Load()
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
		err = c.write(failed)
	case reads:
		err = c.read()
	}
	if err != nil && c.open.Err() == nil {
		c.fail(err)
	}
}

func (c *cluster) fail(cause error) {
	c.logFailure(cause, "PostgreSQL cannot be used, so writes are refused until it can")
	c.setUnavailable(unavailable(cause))
}

// noteRenewal takes the outcome of a lease's renewal, which is the only write of an idle node.
func (c *cluster) noteRenewal(err error) {
	c.mu.Lock()
	was := c.leaseFault
	c.leaseFault = err
	c.mu.Unlock()
	if err != nil {
		c.fail(err)
	} else if was != nil {
		signal(c.wake)
	}
}

// away reports whether a write would fail: the last one did, or the lock has been refused for too long.
func (c *cluster) away() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.unavailable != nil || c.writeWaiters != nil && time.Since(c.writeWaiters.since) >= dbTimeout
}

// probe needs the lock, which shows that a commit in doubt has ended. Only a confirmed
// write shows that writing works again, and that a synchronous standby has that commit too.
func (c *cluster) probe(t tail) error {
	if err := c.writer.exec(c.open, "UPDATE mcxd_head SET format = format; COMMIT"); err != nil {
		return err
	}
	if err := c.apply(t); err != nil {
		return err
	}
	c.mu.Lock()
	err := c.leaseFault
	c.mu.Unlock()
	if err == nil {
		c.setUnavailable(nil)
	}
	return err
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

func (c *cluster) fetch(query func(operation, position) (tail, error)) (t tail, err error) {
	err = c.writer.doRepeatable(c.open, func(op operation) (err error) { t, err = query(op, c.at); return err })
	return t, err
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
// If the lock is not granted in time, they wait for the next attempt. After a failure it only probes.
func (c *cluster) write(failed bool) error {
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
	case failed:
		return c.probe(t)
	}
	// Nothing is committed while the lock is held, so the tail is new enough for every caller that is waiting now.
	readers, writers := c.take(&c.syncWaiters), c.take(&c.writeWaiters)
	stop := c.keepLock()
	err = c.apply(t)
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
	err = c.store.finish(b, func(writes []write) error {
		if lost != nil {
			return lost
		}
		return c.commit(writes)
	})
	if doubt, ok := errors.AsType[inDoubtError](err); ok {
		return doubt.cause // later changes are refused, and so not in doubt
	}
	return err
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
		return op.commit(writes, next, &c.limits, c.name)
	})
	if err == nil {
		c.at = next
		return nil
	}
	c.limits.forget()
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.SeverityUnlocalized == "ERROR" {
		return err // the server has rolled back
	}
	return inDoubtError{err}
}
