package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// pollEvery finds commits whose notification was lost, and a database that has gone.
	pollEvery = 500 * time.Millisecond
	// lockNotAvailable is the SQLSTATE of lock_timeout.
	lockNotAvailable = "55P03"
)

var errNoTurn = unavailable(errors.New("PostgreSQL is slow, or another node holds its lock"))

// round is the callers who wait for the same query.
type round struct {
	ready   chan struct{}
	err     error
	callers sync.WaitGroup // those who may still run a transaction
}

func (r *round) release(err error) {
	if r != nil {
		r.err = err
		close(r.ready)
	}
}

// await joins the next round of a kind and, once that is ready, runs then.
func (c *cluster) await(next **round, then func()) error {
	c.mu.Lock()
	if away := c.away; away != nil {
		c.mu.Unlock()
		return away
	}
	if *next == nil {
		*next = &round{ready: make(chan struct{})}
		signal(c.wake)
	}
	r := *next
	r.callers.Add(1)
	c.mu.Unlock()
	defer r.callers.Done()
	select {
	case <-r.ready:
	case <-time.After(patience):
		return errNoTurn
	}
	if r.err == nil {
		then()
	}
	return r.err
}

func (c *cluster) take(next **round) *round {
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
// to be away. View then still works, on a state that may be old. Do not call it
// from View, Update, OnCommit or a follower.
func (s *Store) Sync() error {
	if s.cluster == nil {
		return nil
	}
	return s.cluster.await(&s.cluster.sync, func() {})
}

func (c *cluster) commitLoop() {
	defer close(c.store.ended)
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for {
		select {
		case _, open := <-c.store.wake:
			if !open {
				c.setAway(errClosed)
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
	c.moving.Lock()
	defer c.moving.Unlock()
	c.mu.Lock()
	// Only the lock shows that writing works again, and that a commit in doubt has ended.
	writes, reads := c.turn != nil || c.away != nil, c.sync != nil || c.started.Load()
	c.mu.Unlock()
	if c.started.Load() {
		c.dropBoot()
	}
	if writes || reads {
		for _, tell := range c.untold {
			tell()
		}
		c.untold = nil
	}
	var err error
	switch {
	case writes:
		err = c.write()
	case reads:
		err = c.read()
	}
	if err != nil {
		c.complain(err, "PostgreSQL cannot be used, so writes are refused until it can")
		c.setAway(unavailable(err))
	}
}

// setAway makes all who wait, and all who come, fail with err. nil ends that.
func (c *cluster) setAway(err error) {
	c.mu.Lock()
	was := c.away
	c.away = err
	c.mu.Unlock()
	if err != nil {
		c.take(&c.turn).release(err)
		c.take(&c.sync).release(err)
	} else if was != nil {
		c.recovered()
	}
}

// fetch gets the tail. It tries twice on a connection that broke while it was idle.
func (c *cluster) fetch(query func(call, position) (tail, error)) (t tail, err error) {
	for {
		old := c.writer.conn != nil
		err = c.writer.do(c.open, func(call call) (err error) { t, err = query(call, c.at); return err })
		if err == nil || !old || errors.Is(err, errSilent) || sqlState(err) == lockNotAvailable {
			return t, err
		}
	}
}

func (c *cluster) read() error {
	readers := c.take(&c.sync) // before the query, which must be later than their calls
	t, err := c.fetch(call.readTail)
	if err == nil && t.whole {
		err = c.apply(t)
	} else if err == nil {
		err = c.reload()
	}
	readers.release(unavailable(err))
	return err
}

// write runs one turn. If it could not begin, those who wait stay for the next.
func (c *cluster) write() error {
	t, err := c.fetch(call.lock)
	switch {
	case sqlState(err) == lockNotAvailable:
		signal(c.wake)
		return cmp.Or(c.writer.exec(c.open, evictQuery), c.read())
	case err != nil:
		return err
	case !t.whole:
		signal(c.wake)
		return cmp.Or(c.writer.exec(c.open, "ROLLBACK"), c.reload())
	}
	// Nothing is committed while the lock is held, so the tail is new enough for whoever waits by now.
	readers, writers := c.take(&c.sync), c.take(&c.turn)
	stop := c.keepLock()
	if err = c.apply(t); err == nil {
		c.setAway(nil)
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

// keepLock shows the server that this node is alive while it works, until stop is called.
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
// went through after all, the node learns of it from the log as of any other.
func (c *cluster) commit(writes []write) error {
	next := c.at.next()
	err := c.writer.do(context.Background(), func(call call) error {
		return call.commit(writes, next, int64(c.options.LogSize), c.name)
	})
	if err == nil {
		c.at = next
	}
	return err
}
