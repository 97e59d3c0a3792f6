package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/rs/zerolog"
	"golang.org/x/time/rate"
)

// Cluster says how to open a store that several nodes share.
type Cluster struct {
	URL    URL
	Domain string
	// Role is empty for a visitor: a command that is no node, takes no lease,
	// and does not wait for a database that is away.
	Role    string
	Lease   time.Duration // 4 s if zero
	LogSize int           // commits that the log keeps; 20,000 if zero
	Log     zerolog.Logger
}

func (o Cluster) visits() bool { return o.Role == "" }

// cluster is the backend for PostgreSQL.
//
// One goroutine, in turns.go, does all writing. It takes the lock, applies what
// other nodes have committed, lets the waiting transactions run, and commits
// them together. So transactions are serial across the cluster and run once,
// and the log has no gaps.
type cluster struct {
	store    *Store
	options  Cluster
	config   *pgx.ConnConfig
	name     string          // tells this node's notifications from the others'
	starting context.Context // bounds the waiting at start
	open     context.Context // ends at Close
	shut     context.CancelFunc
	workers  sync.WaitGroup
	started  atomic.Bool
	wake     chan struct{}
	members  *members // nil for a visitor

	moving sync.Mutex // held to move the tables to another position; guards the next five
	at     position
	writer link
	boot   *snapshot // kept from one NewTable to the next
	// While a table is declared its component is half built, so the followers are told later.
	declaring bool
	untold    []func()

	mu         sync.Mutex // guards the next three
	turn, sync *round     // who waits to write, and who to read
	away       error      // why requests fail at once

	complaints rate.Sometimes
	complained atomic.Bool
}

// OpenCluster opens the store in a PostgreSQL database, creating its tables if
// need be, and joins the nodes there. It and NewTable wait for a database that
// is away until ctx ends. Call Start once all tables are declared.
func OpenCluster(ctx context.Context, options Cluster) (*Store, error) {
	config, err := options.URL.parse()
	if err != nil {
		return nil, err
	}
	options.Lease, options.LogSize = cmp.Or(options.Lease, 4*time.Second), cmp.Or(options.LogSize, 20_000)
	c := &cluster{
		options: options, config: config, name: rand.Text(), starting: ctx, writer: link{config: config},
		wake: make(chan struct{}, 1), at: position{seq: -1}, complaints: rate.Sometimes{Interval: 10 * time.Second},
	}
	c.open, c.shut = context.WithCancel(context.Background())
	c.store = newStore(c)
	c.store.cluster = c
	go c.commitLoop()
	if err := c.enter(); err != nil {
		_ = c.store.Close() // the first error says more
		return nil, fmt.Errorf("database %q at %s: %w", config.Database, config.Host, err)
	}
	return c.store, nil
}

func (c *cluster) enter() error {
	setup := link{config: c.config}
	defer setup.close()
	err := c.persist(func() error {
		return setup.do(c.starting, func(call call) error { return migrate(call, c.options) })
	})
	if err != nil || c.options.visits() {
		return err
	}
	return c.join()
}

// persist repeats a step of the start until it succeeds or never can.
func (c *cluster) persist(step func() error) error {
	for {
		err := step()
		if err == nil {
			c.recovered()
		}
		if err == nil || isUnfit(err) || c.options.visits() || c.started.Load() || c.starting.Err() != nil {
			return err
		}
		c.complain(err, "waiting for PostgreSQL")
		if !pause(c.starting, retryEvery) {
			return c.starting.Err()
		}
	}
}

// pause reports whether the time passed before the context ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (c *cluster) complain(err error, what string) {
	c.complaints.Do(func() {
		c.complained.Store(true)
		c.options.Log.Error().Err(err).Msg(what)
	})
}

func (c *cluster) recovered() {
	if c.complained.Swap(false) {
		c.options.Log.Info().Msg("PostgreSQL is back")
	}
}

// Start waits for the indexes, and lets other nodes' changes in. Until then the tables move
// only inside this node's own calls, so that components are whole before they hear of one.
func (s *Store) Start() {
	s.indexing.Wait()
	if c := s.cluster; c != nil && !c.started.Swap(true) {
		c.workers.Go(c.listen)
		signal(c.wake)
		if c.members != nil {
			signal(c.members.changed)
			c.members.announceLead()
		}
	}
}

// listen wakes the node when another has committed. The poll makes up for what it misses.
func (c *cluster) listen() {
	ear := link{config: c.config}
	defer ear.close()
	for {
		_ = ear.do(c.open, c.hear) // the poll meets the same fault, and reports it
		if !pause(c.open, retryEvery) {
			return
		}
	}
}

func (c *cluster) hear(call call) error {
	// Listening again after a silence finds a connection that died without a word.
	const silence = 5 * time.Second
	if err := call.exec("LISTEN mcxd"); err != nil {
		return err
	}
	signal(c.wake)
	for {
		call.limit.Reset(silence + patience)
		ctx, cancel := context.WithTimeout(call.ctx, silence)
		note, err := call.WaitForNotification(ctx)
		if err != nil && ctx.Err() != nil {
			err = call.exec("LISTEN mcxd")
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

// declare loads a table at the position of all the others.
func (c *cluster) declare(load func(scanner) error) error {
	return c.persist(func() error {
		c.moving.Lock()
		defer c.moving.Unlock()
		c.declaring = true
		defer func() { c.declaring = false }()
		if c.boot == nil || c.boot.conn == nil || c.boot.at != c.at {
			c.dropBoot()
			var err error
			if c.boot, err = openSnapshot(c.open, c.config); err == nil {
				err = c.moveTo(c.boot)
			}
			if err != nil {
				c.dropBoot()
				return err
			}
		}
		err := load(c.boot.scan)
		if err != nil && c.boot.conn != nil {
			return unfitError{err} // the fault is a record's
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
	if err := s.do(c.open, func(call call) (err error) { t, err = call.readTail(c.at); return err }); err != nil {
		return err
	}
	if t.whole {
		return c.apply(t)
	}
	c.options.Log.Info().Msg("reloading the store: it was restored, or this node is further behind than the change log reaches")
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
		c.adopt(replace)
		c.at = s.at
	}
	return err
}

func (c *cluster) reload() error {
	s, err := openSnapshot(c.open, c.config)
	defer s.close()
	if err != nil {
		return err
	}
	return c.moveTo(s)
}

// apply shows a whole tail to readers and followers.
func (c *cluster) apply(t tail) error {
	var steps []func(*Tx)
	for _, entry := range t.entries {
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
		c.adopt(inOrder(steps))
	}
	c.at = t.end
	return nil
}

// adopt makes changes that are already durable. No transaction is under way.
func (c *cluster) adopt(changes func(*Tx)) {
	var tx Tx
	c.store.mu.Lock()
	changes(&tx)
	for _, change := range tx.changes {
		change.commit()
	}
	c.store.mu.Unlock()
	for _, change := range tx.changes {
		if c.declaring {
			c.untold = append(c.untold, change.announceLater())
		} else {
			change.announce()
		}
	}
}

func (c *cluster) scan(prefix string, visit func(key, value []byte) error) error {
	s, err := openSnapshot(c.open, c.config)
	defer s.close()
	if err != nil {
		return unavailable(err)
	}
	return s.scan(prefix, visit)
}

func (c *cluster) close() error {
	c.shut()
	c.workers.Wait()
	c.moving.Lock()
	defer c.moving.Unlock()
	c.dropBoot()
	c.writer.close()
	return nil
}
