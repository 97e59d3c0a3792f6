// Package doccache keeps stored copies of XCAP documents that a peer holds.
//
// A document is fetched when it is first asked for. From then on it is in an xcap-diff subscription
// (TS 24.481 6.3.13.2.2), and is fetched again whenever a NOTIFY reports another entity tag than
// the copy's. Nothing is polled. A new dialog starts with the full state, which is how either side
// catches up after a restart.
//
// A key is in one of three states: unknown, known to be absent (a negative entry), or present. Only
// a response from the peer changes the state, so an outage never looks like a deletion.
package doccache

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// Location is where a document is.
type Location struct {
	Peer *peering.Peer // nil if it is no longer configured
	PSI  ident.URI     // the target of the SUBSCRIBE
	// Paths are below the peer's XCAP root, and escaped. The first that has a document is used.
	Paths []string
}

// Change holds a document's parsed value before and after a fetch. nil means absent or unknown.
type Change[K ~string, V any] struct {
	Key           K
	Before, After *V
}

// Config describes a set of documents, with keys K and parsed values V.
type Config[K ~string, V any] struct {
	Store *store.Store
	Table string // its name
	SIP   *sip.Server
	Peers *peering.Peers
	Self  ident.URI // our PSI
	Log   zerolog.Logger

	Locate func(K) Location
	// Read parses a document. If it fails, the earlier copy stays.
	Read func(key K, body string) (*V, error)
	// Needs, if set, lists the documents that this one depends on. They are stored with it, and
	// kept for as long as it is.
	Needs func(K, *V) []K
	// Used reports whether any state depends on the copy, which is then never evicted.
	Used func(store.Reader, K) bool
	// Changed, if set, is called in the transaction that stores fetched documents,
	// once all of them are in place.
	Changed func(*store.Tx, []Change[K, V])
	// HiddenIsAbsent treats a 403 as a 404. Otherwise it is a failure.
	HiddenIsAbsent bool
}

// Copy is a stored document, or a negative entry that records its absence.
type Copy[V any] struct {
	Path    string        `cbor:"1,keyasint,omitempty"` // empty if it is absent
	ETag    string        `cbor:"2,keyasint,omitempty"` // as in the HTTP header
	Body    string        `cbor:"3,keyasint,omitempty"`
	Fetched store.Instant `cbor:"4,keyasint"`

	parsed   *V
	lastUsed atomic.Int64 // the Instant at which it was last asked for or seen in use
}

// Policy returns the parsed value. It is nil for a negative entry, and for a nil Copy.
func (c *Copy[V]) Policy() *V {
	if c == nil {
		return nil
	}
	return c.parsed
}

func (c *Copy[V]) touch(now store.Instant) {
	if c != nil {
		c.lastUsed.Store(int64(now))
	}
}

// Cache holds the copies of one set of documents.
type Cache[K ~string, V any] struct {
	// Table may be read, indexed and followed. Only the Cache writes to it.
	Table *store.Table[K, Copy[V]]

	config                    Config[K, V]
	limits                    limits
	negative                  *store.Index[string, K, Copy[V]] // oldest first
	entryCount, negativeCount atomic.Int64

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	fetchMu  sync.Mutex
	inFlight map[K]*documentFetch[V]

	shardMu sync.Mutex // guards these, and the shards
	started bool
	shardOf map[K]*shard[K]
	shards  []*shard[K]
}

type limits struct {
	entries, negative int64
	shard             int
	idle              time.Duration
}

// New loads the copies. Call Start once requests can be sent.
func New[K ~string, V any](config Config[K, V]) (m *Cache[K, V], err error) {
	m = &Cache[K, V]{
		config: config, inFlight: map[K]*documentFetch[V]{}, shardOf: map[K]*shard[K]{},
		limits: limits{entries: 600_000, negative: 10_000, shard: 200, idle: 24 * time.Hour},
	}
	m.Table, err = store.NewTable(config.Store, config.Table, func(key K, c *Copy[V]) (err error) {
		if c.touch(store.Now()); c.Path != "" {
			c.parsed, err = config.Read(key, c.Body)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	m.negative = store.NewIndex(m.Table, func(_ K, c *Copy[V]) []string {
		if c.Path != "" {
			return nil
		}
		return []string{fmt.Sprintf("%016x", c.Fetched)}
	})
	for _, c := range m.all() {
		m.count(c, 1)
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.Table.Follow(m.committed)
	return m, nil
}

// Start subscribes to all stored documents, and starts the eviction of idle ones.
func (m *Cache[K, V]) Start() {
	m.subscribeToAll()
	m.workers.Go(m.runEviction)
}

// Close cancels the fetches in flight, and waits for them.
func (m *Cache[K, V]) Close() {
	m.fetchMu.Lock()
	m.cancel()
	m.fetchMu.Unlock()
	m.workers.Wait()
}

// Get returns a document's parsed value, or nil if it is absent or unknown.
func (m *Cache[K, V]) Get(r store.Reader, key K) *V { return m.Table.Get(r, key).Policy() }

// Known reports whether the peer has sent the document, or has answered that there is none.
func (m *Cache[K, V]) Known(r store.Reader, key K) bool { return m.Table.Get(r, key) != nil }

func (m *Cache[K, V]) current(key K) (c *Copy[V]) {
	m.config.Store.View(func(r store.Reader) { c = m.Table.Get(r, key) })
	return c
}

func (m *Cache[K, V]) all() map[K]*Copy[V] {
	all := map[K]*Copy[V]{}
	m.config.Store.View(func(r store.Reader) {
		for key, c := range m.Table.All(r) {
			all[key] = c
		}
	})
	return all
}

func (m *Cache[K, V]) needs(key K, c *Copy[V]) []K {
	if m.config.Needs == nil || c.Policy() == nil {
		return nil
	}
	return m.config.Needs(key, c.parsed)
}

func (m *Cache[K, V]) count(c *Copy[V], step int64) {
	if c == nil {
		return
	}
	if m.entryCount.Add(step); c.Path == "" {
		m.negativeCount.Add(step)
	}
}

func (m *Cache[K, V]) committed(key K, before, after *Copy[V]) {
	m.count(before, -1)
	m.count(after, 1)
	m.shardMu.Lock()
	defer m.shardMu.Unlock()
	if m.started {
		m.subscribe(m.assignShard(key, after))
	}
}
