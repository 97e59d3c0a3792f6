package store

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/btree"
)

// indexDelta applies or reverts one row's change on one side of an index.
type indexDelta func(s side, forward bool)

type indexer[K ~string, V any] interface {
	// delta is nil when the change leaves the index as it is.
	delta(key K, before, after *V) indexDelta
}

// Index finds a table's records by terms derived from them. It lives in memory
// only, so adding one does not change the data format.
type Index[Term ~string, K ~string, V any] struct {
	table   *Table[K, V]
	terms   func(K, *V) []Term
	entries *btree.BTreeG[indexEntry[Term, K]]
}

type indexEntry[Term ~string, K ~string] struct {
	term Term
	key  K
	on   [2]bool // by side
}

// NewIndex indexes each record under the terms that the function gives. It
// must return a fresh slice, and the same terms whenever it sees that record.
func NewIndex[Term ~string, K ~string, V any](t *Table[K, V], terms func(K, *V) []Term) *Index[Term, K, V] {
	x := &Index[Term, K, V]{table: t, terms: terms}
	x.entries = btree.NewBTreeGOptions(func(a, b indexEntry[Term, K]) bool {
		if order := strings.Compare(string(a.term), string(b.term)); order != 0 {
			return order < 0
		}
		return a.key < b.key
	}, btree.Options{NoLocks: true})
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	x.load()
	t.indexes = append(t.indexes, x)
	return x
}

// load enters the table's records in order, which needs no searching and lets
// the entries of a term share one string.
func (x *Index[Term, K, V]) load() {
	keys := map[Term][]K{}
	for key, record := range x.table.All(view{}) {
		for _, term := range x.terms(key, record) {
			keys[term] = append(keys[term], key)
		}
	}
	for _, term := range slices.Sorted(maps.Keys(keys)) {
		sorted := keys[term]
		slices.Sort(sorted)
		for _, key := range sorted {
			x.entries.Load(indexEntry[Term, K]{term, key, [2]bool{true, true}})
		}
	}
}

// Find visits the records that have the term, in key order. Do not write to
// the table while iterating: use Keys for that.
func (x *Index[Term, K, V]) Find(r Reader, term Term) iter.Seq2[K, *V] {
	return x.span(r, term, func(t Term) bool { return t == term })
}

// WithPrefix visits the records that have a term with the prefix, in term order.
func (x *Index[Term, K, V]) WithPrefix(r Reader, prefix Term) iter.Seq2[K, *V] {
	return x.span(r, prefix, func(t Term) bool { return strings.HasPrefix(string(t), string(prefix)) })
}

// Keys lists the keys of the records that have the term, in order.
func (x *Index[Term, K, V]) Keys(r Reader, term Term) []K {
	var keys []K
	for key := range x.Find(r, term) {
		keys = append(keys, key)
	}
	return keys
}

func (x *Index[Term, K, V]) span(r Reader, from Term, within func(Term) bool) iter.Seq2[K, *V] {
	return func(yield func(K, *V) bool) {
		x.entries.Ascend(indexEntry[Term, K]{term: from}, func(e indexEntry[Term, K]) bool {
			return within(e.term) && (!e.on[r.side()] || yield(e.key, x.table.Get(r, e.key)))
		})
	}
}

func (x *Index[Term, K, V]) delta(key K, before, after *V) indexDelta {
	flips := difference(x.sortedTerms(key, before), x.sortedTerms(key, after))
	if len(flips) == 0 {
		return nil
	}
	return func(s side, forward bool) {
		for i := range flips {
			f := &flips[i]
			// The committed side is behind the head, unless other changes to the entry are under way.
			entry := indexEntry[Term, K]{term: f.term, key: key}
			entry.on[head] = f.on == forward
			entry.on[committed] = f.on == (s == committed)
			if was := x.swap(entry, &f.path); was[1-s] != entry.on[1-s] {
				entry.on[1-s] = was[1-s]
				x.swap(entry, &f.path)
			}
		}
	}
}

func (x *Index[Term, K, V]) sortedTerms(key K, record *V) []Term {
	if record == nil {
		return nil
	}
	terms := x.terms(key, record)
	slices.Sort(terms)
	return slices.Compact(terms)
}

// swap stores an entry, or deletes one that is on neither side, and tells where it was on before.
func (x *Index[Term, K, V]) swap(entry indexEntry[Term, K], path *btree.PathHint) [2]bool {
	if entry.on == [2]bool{} {
		entry, _ = x.entries.DeleteHint(entry, path)
	} else {
		entry, _ = x.entries.SetHint(entry, path)
	}
	return entry.on
}

// flip is a term that a record gains or loses.
type flip[Term ~string] struct {
	term Term
	on   bool
	path btree.PathHint // spares the commit a second search
}

// difference gives the steps from one sorted set to another.
func difference[Term ~string](from, to []Term) (flips []flip[Term]) {
	for len(from)+len(to) > 0 {
		if len(from) > 0 && len(to) > 0 && from[0] == to[0] {
			from, to = from[1:], to[1:]
			continue
		}
		if flips == nil {
			flips = make([]flip[Term], 0, min(len(from)+len(to), 16))
		}
		if len(to) == 0 || len(from) > 0 && from[0] < to[0] {
			flips, from = append(flips, flip[Term]{term: from[0]}), from[1:]
		} else {
			flips, to = append(flips, flip[Term]{term: to[0], on: true}), to[1:]
		}
	}
	return flips
}
