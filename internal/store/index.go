package store

import (
	"iter"
	"slices"
	"strings"
	"sync"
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
	entries func() *entries // waits until they are built
}

// NewIndex indexes each record under the terms that the function gives. It
// must return a fresh slice, and use nothing but its arguments: the records
// that are there already are indexed while the caller goes on.
func NewIndex[Term ~string, K ~string, V any](t *Table[K, V], terms func(K, *V) []Term) *Index[Term, K, V] {
	x := &Index[Term, K, V]{table: t, terms: terms}
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	present := chunk[K, V]{make([]K, 0, t.Len(view{})), make([]*V, 0, t.Len(view{}))}
	for key, record := range t.All(view{}) {
		present.keys, present.records = append(present.keys, key), append(present.records, record)
	}
	x.entries = sync.OnceValue(func() *entries {
		keys := map[string][]string{}
		for i, key := range present.keys {
			for _, term := range terms(key, present.records[i]) {
				keys[string(term)] = append(keys[string(term)], string(key))
			}
		}
		return loadEntries(keys)
	})
	t.store.indexing.Go(func() { x.entries() })
	t.indexes = append(t.indexes, x)
	return x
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
		x.entries().ascend(string(from), func(e indexEntry) bool {
			return within(Term(e.term)) && (!e.on[r.side()] || yield(K(e.key), x.table.Get(r, K(e.key))))
		})
	}
}

func (x *Index[Term, K, V]) delta(key K, before, after *V) indexDelta {
	flips := difference(x.sortedTerms(key, before), x.sortedTerms(key, after))
	if len(flips) == 0 {
		return nil
	}
	return x.entries().delta(string(key), flips)
}

func (x *Index[Term, K, V]) sortedTerms(key K, record *V) []Term {
	if record == nil {
		return nil
	}
	terms := x.terms(key, record)
	slices.Sort(terms)
	return slices.Compact(terms)
}

// difference gives the steps from one sorted set to another.
func difference[Term ~string](from, to []Term) (flips []flip) {
	for len(from)+len(to) > 0 {
		if len(from) > 0 && len(to) > 0 && from[0] == to[0] {
			from, to = from[1:], to[1:]
			continue
		}
		if flips == nil {
			flips = make([]flip, 0, min(len(from)+len(to), 16))
		}
		if len(to) == 0 || len(from) > 0 && from[0] < to[0] {
			flips, from = append(flips, flip{term: string(from[0])}), from[1:]
		} else {
			flips, to = append(flips, flip{term: string(to[0]), on: true}), to[1:]
		}
	}
	return flips
}
