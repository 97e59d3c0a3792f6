package doccache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/store"
)

const (
	// fetchTimeout bounds a whole batch fetch, including the documents' dependencies.
	fetchTimeout = 5 * time.Second
	// maxParallel bounds the requests that one batch fetch has in flight.
	maxParallel = 16
	// maxBatch bounds the documents of one batch fetch, including their dependencies.
	maxBatch = 8192
)

var errConcurrentFetch = errors.New("another fetch has stored the document meanwhile")

// Ensure fetches those of the documents that are unknown. Like Fetch and Refresh
// it waits for the peer, so it must not be called in a View or a transaction.
// They fail at once, with an *Error, while the peer is down.
func (m *Cache[K, V]) Ensure(ctx context.Context, keys ...K) error {
	return m.fetchIf(ctx, keys, func(c *Copy[V]) bool { return c == nil })
}

// Fetch is Ensure that also fetches the absent documents again, since the NOTIFY of their creation
// may still be on its way.
func (m *Cache[K, V]) Fetch(ctx context.Context, keys ...K) error {
	return m.fetchIf(ctx, keys, func(c *Copy[V]) bool { return c.Policy() == nil })
}

// Refresh fetches all the documents, whether or not they are cached.
func (m *Cache[K, V]) Refresh(ctx context.Context, keys ...K) error {
	return m.fetchIf(ctx, keys, func(*Copy[V]) bool { return true })
}

func (m *Cache[K, V]) fetchIf(ctx context.Context, keys []K, needsFetch func(*Copy[V]) bool) error {
	var due []K
	now := store.Now()
	m.config.Store.View(func(r store.Reader) {
		for _, key := range keys {
			c := m.Table.Get(r, key)
			if c.touch(now); needsFetch(c) {
				due = append(due, key)
			}
		}
	})
	if len(due) == 0 {
		return nil
	}
	refused, err := m.fetch(ctx, due)
	for _, key := range due {
		if err == nil && refused[key] != nil {
			return refused[key]
		}
	}
	return err
}

// fetch brings the documents up to date in one transaction. refused holds those that the peer
// refuses or that cannot be parsed; they do not stop the others.
func (m *Cache[K, V]) fetch(ctx context.Context, keys []K) (refused map[K]error, err error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	for {
		b := batchFetch[K, V]{cache: m, began: time.Now(), seen: map[K]bool{}, refused: map[K]error{}}
		if err := b.run(ctx, keys); err != nil || len(b.changed) == 0 {
			return b.refused, err
		}
		if err := m.config.Store.Update(b.store); !errors.Is(err, errConcurrentFetch) {
			return b.refused, err
		}
	}
}

// batchFetch is one attempt to fetch documents with all their dependencies.
type batchFetch[K ~string, V any] struct {
	cache   *Cache[K, V]
	began   time.Time
	seen    map[K]bool
	changed []fetchResult[K, V]
	refused map[K]error
}

type fetchResult[K ~string, V any] struct {
	key K
	*documentFetch[V]
}

func (b *batchFetch[K, V]) run(ctx context.Context, keys []K) error {
	for len(keys) > 0 {
		var round []fetchResult[K, V]
		for _, key := range keys {
			if !b.seen[key] {
				b.seen[key], round = true, append(round, fetchResult[K, V]{key: key})
			}
		}
		if len(b.seen) > maxBatch {
			return permanent("more than %d documents are needed at once", maxBatch)
		}
		if err := b.fetchRound(ctx, round); err != nil {
			return err
		}
		keys = nil
		for _, n := range round {
			switch {
			case n.err != nil:
				b.refused[n.key] = n.err
			case n.after != n.before:
				b.changed, keys = append(b.changed, n), append(keys, b.related(n)...)
			}
		}
	}
	return nil
}

func (b *batchFetch[K, V]) fetchRound(ctx context.Context, round []fetchResult[K, V]) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxParallel)
	for i := range round {
		group.Go(func() error {
			n := &round[i]
			if n.documentFetch = b.cache.await(ctx, n.key, b.began); n.err != nil && !n.err.Lasting {
				return n.err
			}
			return nil
		})
	}
	return group.Wait()
}

// related lists what to fetch next: the document's dependencies that are not cached, and those that
// it has gained or lost, since they probably changed with it.
func (b *batchFetch[K, V]) related(n fetchResult[K, V]) (keys []K) {
	m, now := b.cache, store.Now()
	had, has := map[K]bool{}, m.needs(n.key, n.after)
	for _, key := range m.needs(n.key, n.before) {
		had[key] = true
	}
	m.config.Store.View(func(r store.Reader) {
		for _, key := range has {
			c := m.Table.Get(r, key)
			if c.touch(now); c.Policy() == nil || n.before != nil && !had[key] {
				keys = append(keys, key)
			}
		}
	})
	for _, key := range has {
		delete(had, key)
	}
	return append(keys, slices.Sorted(maps.Keys(had))...)
}

// store replaces only the copies that the requests started from. A copy therefore
// never goes back to an earlier version.
func (b *batchFetch[K, V]) store(tx *store.Tx) error {
	m := b.cache
	var (
		changes  []Change[K, V]
		negative int64
	)
	for _, n := range b.changed {
		switch stored := m.Table.Get(tx, n.key); {
		case stored != nil && stored.same(n.after):
			continue
		case stored != n.before:
			return errConcurrentFetch
		case stored == nil && m.entryCount.Load() >= m.limits.entries:
			return &Error{
				Reason: fmt.Sprintf("this server holds %d copies of documents, which is its limit", m.limits.entries),
			}
		case n.after.Path == "":
			negative++
		}
		if m.Table.Put(tx, n.key, n.after); n.before.Policy() != nil || n.after.parsed != nil {
			changes = append(changes, Change[K, V]{n.key, n.before.Policy(), n.after.parsed})
		}
	}
	if len(changes) > 0 && m.config.Changed != nil {
		m.config.Changed(tx, changes)
	}
	m.evictNegative(tx, m.negativeCount.Load()+negative-m.limits.negative)
	return nil
}

func (c *Copy[V]) same(other *Copy[V]) bool {
	return c.Path == other.Path && c.ETag == other.ETag && c.Body == other.Body
}
