package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/time/rate"
)

// Cluster says how to open a store that several nodes share.
type Cluster struct {
	URL    URL
	Domain string
	// Role is empty for a command, which is not a node: it takes no lease,
	// and does not wait for a database that is unavailable.
	Role    string
	Lease   time.Duration // 4 s if zero
	LogSize int           // commits that the log keeps; 20,000 if zero
	Log     zerolog.Logger

	logBytes int    // maxLogBytes if zero
	clock    *clock // processClock if nil
}

func (o Cluster) isCommand() bool { return o.Role == "" }

// cluster is the backend for PostgreSQL.
//
// One goroutine, in pg_writer.go, does all writing. It takes the lock, applies what
// other nodes have committed, lets the waiting transactions run, and commits
// them together. So transactions are serial across the cluster and run once,
// and the log has no gaps.
type cluster struct {
	store      *Store
	options    Cluster
	hosts      hostList
	name       string          // distinguishes this node's notifications from the others'
	starting   context.Context // bounds the waiting at start
	open       context.Context // ends at Close
	cancelOpen context.CancelFunc
	workers    sync.WaitGroup
	started    atomic.Bool
	wake       chan struct{}
	members    *members // nil for a command

	positionMu sync.Mutex // held to move the tables to another position; guards the next six
	at         position
	limits     logLimits
	writer     lazyConn
	boot       *snapshot // kept from one NewTable to the next
	// While a table is declared its component is half built, so the commit listeners are called later.
	declaring      bool
	deferredNotify []func()

	mu                        sync.Mutex // guards the next four
	writeWaiters, syncWaiters *waiters   // the callers of Update, and of Sync
	unavailable               error      // if set, requests fail with it at once
	leaseFault                error      // of the last renewal

	failureLog    rate.Sometimes
	failureLogged atomic.Bool
}

// OpenCluster opens the store in a PostgreSQL database, creating its tables if
// need be, and joins the nodes there. It and NewTable wait for a database that
// is unavailable until ctx ends. Call Start once all tables are declared.
func OpenCluster(ctx context.Context, options Cluster) (*Store, error) {
	hosts, err := options.URL.hosts()
	if err != nil {
		return nil, err
	}
	options.Lease, options.LogSize = cmp.Or(options.Lease, 4*time.Second), cmp.Or(options.LogSize, 20_000)
	c := &cluster{
		options: options, hosts: options.URL.hosts, name: rand.Text(), starting: ctx,
		writer: lazyConn{hosts: options.URL.hosts},
		limits: logLimits{commits: int64(options.LogSize), bytes: cmp.Or(options.logBytes, maxLogBytes)},
		wake:   make(chan struct{}, 1), at: position{seq: -1}, failureLog: rate.Sometimes{Interval: 10 * time.Second},
	}
	c.limits.forget()
	c.open, c.cancelOpen = context.WithCancel(context.Background())
	c.store = newStore(c, cmp.Or(options.clock, processClock))
	c.store.cluster = c
	go c.commitLoop()
	if err := c.setUp(); err != nil {
		_ = c.store.Close() // the first error says more
		return nil, fmt.Errorf("database %q at %s: %w", hosts[0].Database, hosts[0].Host, err)
	}
	return c.store, nil
}

func (c *cluster) setUp() error {
	setup := lazyConn{hosts: c.hosts}
	defer setup.close()
	err := c.retryAtStart(func() error {
		return setup.do(c.starting, func(op operation) error { return migrate(op, c.options) })
	})
	if err == nil {
		err = c.store.loadClock()
	}
	if err != nil || c.options.isCommand() {
		return err
	}
	if err := c.join(); err != nil {
		return err
	}
	c.store.watchClock(c.options.Log)
	return nil
}

// retryAtStart repeats a step of start-up until it succeeds or fails permanently.
func (c *cluster) retryAtStart(step func() error) error {
	for {
		err := step()
		if err == nil {
			c.recovered()
		}
		if err == nil || isPermanent(err) || c.options.isCommand() || c.started.Load() || c.starting.Err() != nil {
			return err
		}
		c.logFailure(err, "waiting for PostgreSQL")
		if !sleep(c.starting, retryEvery) {
			return c.starting.Err()
		}
	}
}

// sleep reports whether the time passed before the context ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (c *cluster) logFailure(err error, what string) {
	c.failureLog.Do(func() {
		c.failureLogged.Store(true)
		c.options.Log.Error().Err(err).Msg(what)
	})
}

func (c *cluster) recovered() {
	if c.failureLogged.Swap(false) {
		c.options.Log.Info().Msg("PostgreSQL is back")
	}
}

// Start waits for the indexes, and then begins to apply other nodes' changes. Until then the tables
// change only inside this node's own calls, so that components are fully built before they are notified.
func (s *Store) Start() {
	s.indexing.Wait()
	if c := s.cluster; c != nil && !c.started.Swap(true) {
		c.workers.Go(c.listen)
		signal(c.wake)
		if c.members != nil {
			signal(c.members.changed)
			c.members.notifyLead()
		}
	}
}

// listen wakes the node when another has committed. The poll covers any notification that it misses.
func (c *cluster) listen() {
	conn := lazyConn{hosts: c.hosts}
	defer conn.close()
	for {
		_ = conn.do(c.open, c.awaitNotifications) // the poll gets the same error, and logs it
		if !sleep(c.open, retryEvery) {
			return
		}
	}
}

func (c *cluster) awaitNotifications(op operation) error {
	// Repeating LISTEN after a silence detects a connection that has died without being closed.
	const silence = 5 * time.Second
	if err := op.exec("LISTEN mcxd"); err != nil {
		return err
	}
	signal(c.wake)
	for {
		op.timeout.Reset(silence + dbTimeout)
		ctx, cancel := context.WithTimeout(op.ctx, silence)
		note, err := op.WaitForNotification(ctx)
		if err != nil && ctx.Err() != nil {
			err = op.exec("LISTEN mcxd")
		}
		cancel()
		if err != nil {
			return err
		}
		if note != nil && note.Payload != c.name {
			signal(c.wake)
		}
	}
}

// declare loads a table at the same log position as all the others.
func (c *cluster) declare(load func(scanner) error) error {
	return c.retryAtStart(func() error {
		c.positionMu.Lock()
		defer c.positionMu.Unlock()
		c.declaring = true
		defer func() { c.declaring = false }()
		if c.boot == nil || c.boot.conn == nil || c.boot.at != c.at {
			c.dropBoot()
			var err error
			if c.boot, err = openSnapshot(c.open, c.hosts); err == nil {
				err = c.moveTo(c.boot)
			}
			if err != nil {
				c.dropBoot()
				return err
			}
		}
		err := load(c.boot.scan)
		if err != nil && c.boot.conn != nil {
			return permanentError{err} // a record cannot be decoded
		}
		return err
	})
}

func (c *cluster) dropBoot() {
	if c.boot != nil {
		c.boot.close()
		c.boot = nil
	}
}

// moveTo brings the declared tables to a snapshot, through the log if it can.
func (c *cluster) moveTo(s *snapshot) error {
	tables := c.store.tables.list()
	if len(tables) == 0 {
		c.at = s.at
		return nil
	}
	var t tail
	if err := s.do(c.open, func(op operation) (err error) { t, err = op.readTail(c.at); return err }); err != nil {
		return err
	}
	if t.complete {
		return c.apply(t)
	}
	c.options.Log.Info().
		Msg("reloading the store: it was restored, or this node is further behind than the change log reaches")
	c.limits.forget()
	var records []write
	for _, table := range tables {
		more, err := collect(s.scan, table.keyPrefix())
		if err != nil {
			return err
		}
		records = append(records, more...)
	}
	replace, err := c.store.prepareReplacement(records, func(string) bool { return true })
	if err == nil {
		c.applyDurable(replace)
		c.at = s.at
	}
	return err
}

func (c *cluster) reload() error {
	s, err := openSnapshot(c.open, c.hosts)
	defer s.close()
	if err != nil {
		return err
	}
	return c.moveTo(s)
}

// apply applies a complete tail to the tables, and calls their commit listeners.
func (c *cluster) apply(t tail) error {
	var steps []func(*Tx)
	for _, entry := range t.entries {
		c.limits.untrimmed += len(entry)
		writes, err := parseWrites(entry)
		if err != nil {
			return fmt.Errorf("the change log is damaged: %w", err)
		}
		for _, w := range writes {
			for _, table := range c.store.tables.list() {
				if table.keyPrefix() != w.prefix() {
					continue
				}
				step, err := table.prepare(w)
				if err != nil {
					return err
				}
				steps = append(steps, step)
			}
		}
	}
	if len(steps) > 0 {
		c.applyDurable(inOrder(steps))
	}
	c.at = t.end
	return nil
}

// applyDurable applies changes that are already durable. No transaction may be running.
func (c *cluster) applyDurable(changes func(*Tx)) {
	var tx Tx
	c.store.mu.Lock()
	changes(&tx)
	for _, change := range tx.changes {
		change.commit()
	}
	c.store.mu.Unlock()
	for _, change := range tx.changes {
		if c.declaring {
			c.deferredNotify = append(c.deferredNotify, change.notifyLater())
		} else {
			change.notify()
		}
	}
}

func (c *cluster) scan(prefix string, visit func(key, value []byte) error) error {
	s, err := openSnapshot(c.open, c.hosts)
	defer s.close()
	if err != nil {
		return unavailable(err)
	}
	return s.scan(prefix, visit)
}

func (c *cluster) close() error {
	c.cancelOpen()
	c.workers.Wait()
	c.positionMu.Lock()
	defer c.positionMu.Unlock()
	c.dropBoot()
	c.writer.close()
	return nil
}
