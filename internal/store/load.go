package store

import (
	"bytes"
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// appendOnly is a list that is appended to at start and read without a lock.
type appendOnly[T any] struct {
	mu    sync.Mutex
	items atomic.Pointer[[]T]
}

func (g *appendOnly[T]) add(item T) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.items.Store(new(append(slices.Clip(g.list()), item)))
}

func (g *appendOnly[T]) list() []T {
	if items := g.items.Load(); items != nil {
		return *items
	}
	return nil
}

// untypedTable is a Table of any type that accepts records in their stored form.
// The prepare methods decode outside the store's lock. The function that they
// return changes the uncommitted state, and neither writes nor runs hooks.
type untypedTable interface {
	keyPrefix() string
	prepare(w write) (func(*Tx), error)
	prepareAll(records []write) (func(*Tx), error)
}

func (t *Table[K, V]) keyPrefix() string { return t.prefix }

// decode returns a nil record for a deletion.
func (t *Table[K, V]) decode(w write) (K, *V, error) {
	key := K(w.key[len(t.prefix):])
	if w.value == nil {
		return key, nil, nil
	}
	record := new(V)
	err := Decode(w.value, record)
	if err == nil && t.restore != nil {
		err = t.restore(key, record)
	}
	if err != nil {
		return key, nil, fmt.Errorf("stored record %q cannot be read: %w", w.key, err)
	}
	return key, record, nil
}

// decodeChunk is how many records are worth a goroutine.
const decodeChunk = 256

// decodeAll uses every processor, and returns the records in the order of the writes.
func (t *Table[K, V]) decodeAll(writes []write) ([]*V, error) {
	records := make([]*V, len(writes))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for first := 0; first < len(writes); first += decodeChunk {
		group.Go(func() (err error) {
			for i := first; i < min(first+decodeChunk, len(writes)) && err == nil; i++ {
				_, records[i], err = t.decode(writes[i])
			}
			return err
		})
	}
	return records, group.Wait()
}

// scanner is backend.scan.
type scanner func(prefix string, visit func(key, value []byte) error) error

// chunk is decoded records that are about to be added to a table or an index.
type chunk[K ~string, V any] struct {
	keys    []K
	records []*V
}

// undecoded holds the stored form of a chunk. It is reused for the next chunk,
// since touching fresh memory costs more than decoding.
type undecoded struct {
	writes []write
	values []byte
}

var undecodedChunks = sync.Pool{New: func() any { return new(undecoded) }}

func (u *undecoded) add(key, value []byte) {
	start := len(u.values)
	u.values = append(u.values, value...)
	u.writes = append(u.writes, write{string(key), u.values[start:]})
}

func (t *Table[K, V]) decodeInto(c *chunk[K, V], stored *undecoded) (err error) {
	c.keys, c.records = make([]K, len(stored.writes)), make([]*V, len(stored.writes))
	for i := 0; i < len(stored.writes) && err == nil; i++ {
		c.keys[i], c.records[i], err = t.decode(stored.writes[i])
	}
	stored.writes, stored.values = stored.writes[:0], stored.values[:0]
	undecodedChunks.Put(stored)
	return err
}

// load fills a new table, and decodes on every processor while it scans.
func (t *Table[K, V]) load(scan scanner) error {
	var (
		chunks []*chunk[K, V]
		count  int
		group  errgroup.Group
	)
	group.SetLimit(runtime.GOMAXPROCS(0))
	filling := undecodedChunks.Get().(*undecoded)
	flush := func() {
		c, stored := new(chunk[K, V]), filling
		chunks, count = append(chunks, c), count+len(stored.writes)
		group.Go(func() error { return t.decodeInto(c, stored) })
	}
	err := scan(t.prefix, func(key, value []byte) error {
		if filling.add(key, value); len(filling.writes) == decodeChunk {
			flush()
			filling = undecodedChunks.Get().(*undecoded)
		}
		return nil
	})
	flush()
	if err := cmp.Or(err, group.Wait()); err != nil {
		return err
	}
	t.rows, t.count = make(map[K][2]*V, count), [2]int{count, count}
	for _, c := range chunks {
		for i, record := range c.records {
			t.rows[c.keys[i]] = [2]*V{record, record}
		}
	}
	t.store.tables.add(t)
	return nil
}

func collect(scan scanner, prefix string) (writes []write, err error) {
	err = scan(prefix, func(key, value []byte) error {
		writes = append(writes, write{string(key), bytes.Clone(value)})
		return nil
	})
	return writes, err
}

func (t *Table[K, V]) prepare(w write) (func(*Tx), error) {
	key, record, err := t.decode(w)
	return func(tx *Tx) {
		if record != nil || t.Get(tx, key) != nil {
			t.set(tx, key, record)
		}
	}, err
}

func (t *Table[K, V]) prepareAll(writes []write) (func(*Tx), error) {
	records, err := t.decodeAll(writes)
	kept := make(map[K]bool, len(writes))
	for _, w := range writes {
		kept[K(w.key[len(t.prefix):])] = true
	}
	return func(tx *Tx) {
		for key := range t.All(tx) {
			if !kept[key] {
				t.set(tx, key, nil)
			}
		}
		for i, w := range writes {
			key := K(w.key[len(t.prefix):])
			if present := t.Get(tx, key); present == nil || !encodesTo(present, w.value) {
				t.set(tx, key, records[i])
			}
		}
	}, err
}

func encodesTo[V any](record *V, want []byte) bool {
	encoded, err := Encode(record)
	return err == nil && bytes.Equal(encoded, want)
}
