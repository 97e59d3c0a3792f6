package store

import (
	"fmt"
	"iter"
	"math"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// decoding lifts the library's limits, which are meant for untrusted input:
// whatever was stored must load again.
var decoding = func() cbor.DecMode {
	mode, err := cbor.DecOptions{
		MaxArrayElements: math.MaxInt32,
		MaxNestedLevels:  math.MaxUint16,
		MaxMapPairs:      math.MaxInt32,
		UTF8:             cbor.UTF8DecodeInvalid,
	}.DecMode()
	if err != nil {
		panic(err)
	}
	return mode
}()

// Encode returns the stored form of a value, for one record nested in another.
func Encode[V any](v *V) ([]byte, error) { return cbor.Marshal(v) }

// Decode undoes Encode.
func Decode[V any](data []byte, v *V) error { return decoding.Unmarshal(data, v) }

// Table maps keys to records of one type. Declare a table, its indexes, hooks
// and listeners before the first transaction that writes to it.
type Table[K ~string, V any] struct {
	store      *Store
	prefix     string
	restore    func(K, *V) error
	rows       map[K][2]*V // by state
	count      [2]int      // by state
	indexes    []indexer[K, V]
	writeHooks []func(*Tx, K, *V, *V)
	listeners  appendOnly[func(K, *V, *V)]
}

// NewTable loads the table of that name, which is part of the data format.
// restore, if not nil, fills in the fields of a loaded record that are derived
// and not stored. It also sees the records of Restore and of other nodes, and
// runs for several at once, so it must use nothing but its arguments.
func NewTable[K ~string, V any](s *Store, name string, restore func(K, *V) error) (*Table[K, V], error) {
	if strings.Contains(name, "/") || strings.HasPrefix(name, localPrefix) {
		return nil, fmt.Errorf("table name %q has a / or begins with %q, so its keys would mix with another table's",
			name, localPrefix)
	}
	return newTable(s, name, restore)
}

// NewLocalTable is NewTable for what belongs to the installation, such as its keys
// and its nodes' calls. It is not exported, and a Restore leaves it as it is.
func NewLocalTable[K ~string, V any](s *Store, name string, restore func(K, *V) error) (*Table[K, V], error) {
	return newTable(s, localPrefix+name, restore)
}

func newTable[K ~string, V any](s *Store, name string, restore func(K, *V) error) (*Table[K, V], error) {
	t := &Table[K, V]{store: s, prefix: name + "/", restore: restore}
	if s.cluster != nil {
		return t, s.cluster.declare(t.load)
	}
	return t, t.load(s.backend.scan)
}

// Len returns the number of records in constant time.
func (t *Table[K, V]) Len(r Reader) int { return t.count[r.state()] }

// Get returns the record, or nil. Callers must not change it.
func (t *Table[K, V]) Get(r Reader, key K) *V { return t.rows[key][r.state()] }

// All visits every record, in no particular order.
func (t *Table[K, V]) All(r Reader) iter.Seq2[K, *V] {
	return func(yield func(K, *V) bool) {
		for key, row := range t.rows {
			if record := row[r.state()]; record != nil && !yield(key, record) {
				return
			}
		}
	}
}

// Put stores the record, which must not be changed afterwards.
func (t *Table[K, V]) Put(tx *Tx, key K, record *V) {
	if record == nil {
		tx.err = fmt.Errorf("record %s%s is nil: use Delete to remove it", t.prefix, key)
		return
	}
	encoded, err := Encode(record)
	if err != nil {
		tx.err = fmt.Errorf("record %s%s cannot be encoded: %w", t.prefix, key, err)
		return
	}
	t.write(tx, key, record, encoded)
}

// Delete removes the record, if there is one.
func (t *Table[K, V]) Delete(tx *Tx, key K) {
	if t.Get(tx, key) != nil {
		t.write(tx, key, nil, nil)
	}
}

// OnWrite calls hook after each Put and Delete, inside the same transaction.
// before is nil for a new record and after for a deleted one.
func (t *Table[K, V]) OnWrite(hook func(tx *Tx, key K, before, after *V)) {
	t.writeHooks = append(t.writeHooks, hook)
}

// Follow calls listener with each committed change, in commit order and before
// Update returns. The listener may call View, which can already show later changes.
// It must not block or call Update. In a cluster it also receives other nodes'
// changes, and after a Restore or a reload the differences, in no particular order.
func (t *Table[K, V]) Follow(listener func(key K, before, after *V)) {
	t.listeners.add(listener)
}

func (t *Table[K, V]) write(tx *Tx, key K, record *V, encoded []byte) {
	before := t.set(tx, key, record)
	tx.writes = append(tx.writes, write{t.prefix + string(key), encoded})
	for _, hook := range t.writeHooks {
		hook(tx, key, before, record)
	}
}

// set changes the uncommitted state, and returns the previous record.
func (t *Table[K, V]) set(tx *Tx, key K, record *V) *V {
	c := &rowChange[K, V]{table: t, key: key, before: t.Get(tx, key), after: record}
	c.deltas = c.inline[:0]
	for _, index := range t.indexes {
		if delta := index.delta(key, c.before, c.after); delta != nil {
			c.deltas = append(c.deltas, delta)
		}
	}
	c.apply(uncommitted, true)
	tx.changes = append(tx.changes, c)
	return c.before
}

type rowChange[K ~string, V any] struct {
	table         *Table[K, V]
	key           K
	before, after *V
	deltas        []indexDelta
	inline        [3]indexDelta // backs deltas, to save an allocation
}

func (c *rowChange[K, V]) apply(s state, forward bool) {
	row := c.table.rows[c.key]
	if row[s] != nil {
		c.table.count[s]--
	}
	row[s] = c.before
	if forward {
		row[s] = c.after
	}
	if row[s] != nil {
		c.table.count[s]++
	}
	if row == [2]*V{} {
		delete(c.table.rows, c.key)
	} else {
		c.table.rows[c.key] = row
	}
	for _, delta := range c.deltas {
		delta(s, forward)
	}
}

func (c *rowChange[K, V]) undo()   { c.apply(uncommitted, false) }
func (c *rowChange[K, V]) commit() { c.apply(committed, true) }

func (c *rowChange[K, V]) notify() { c.callListeners(c.table.listeners.list()) }

func (c *rowChange[K, V]) notifyLater() func() {
	listeners := c.table.listeners.list()
	return func() { c.callListeners(listeners) }
}

func (c *rowChange[K, V]) callListeners(listeners []func(K, *V, *V)) {
	for _, listener := range listeners {
		listener(c.key, c.before, c.after)
	}
}
