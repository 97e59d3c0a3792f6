package store

import (
	"iter"
	"slices"
	"strings"
	"sync"
)

// indexDelta applies or reverts one row's change in one state of an index.
type indexDelta func(s state, forward bool)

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

// NewIndex indexes each record under the terms that the function returns. It
// must return a fresh slice, and use nothing but its arguments: the existing
// records are indexed in the background.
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
			return within(Term(e.term)) && (!e.on[r.state()] || yield(K(e.key), x.table.Get(r, K(e.key))))
		})
	}
}

func (x *Index[Term, K, V]) delta(key K, before, after *V) indexDelta {
	changes := difference(x.sortedTerms(key, before), x.sortedTerms(key, after))
	if len(changes) == 0 {
		return nil
	}
	return x.entries().delta(string(key), changes)
}

func (x *Index[Term, K, V]) sortedTerms(key K, record *V) []Term {
	if record == nil {
		return nil
	}
	terms := x.terms(key, record)
	slices.Sort(terms)
	return slices.Compact(terms)
}

// difference returns the changes that turn one sorted set into another.
func difference[Term ~string](from, to []Term) (changes []termChange) {
	for len(from)+len(to) > 0 {
		if len(from) > 0 && len(to) > 0 && from[0] == to[0] {
			from, to = from[1:], to[1:]
			continue
		}
		if changes == nil {
			changes = make([]termChange, 0, min(len(from)+len(to), 16))
		}
		if len(to) == 0 || len(from) > 0 && from[0] < to[0] {
			changes, from = append(changes, termChange{term: string(from[0])}), from[1:]
		} else {
			changes, to = append(changes, termChange{term: string(to[0]), on: true}), to[1:]
		}
	}
	return changes
}
