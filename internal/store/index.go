package store

import (
	"iter"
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
	for key, record := range t.All(view{}) {
		for _, term := range terms(key, record) {
			x.entries.Set(indexEntry[Term, K]{term, key, [2]bool{true, true}})
		}
	}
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
		x.entries.Ascend(indexEntry[Term, K]{term: from}, func(e indexEntry[Term, K]) bool {
			return within(e.term) && (!e.on[r.side()] || yield(e.key, x.table.Get(r, e.key)))
		})
	}
}

func (x *Index[Term, K, V]) delta(key K, before, after *V) indexDelta {
	gone, added := difference(x.sortedTerms(key, before), x.sortedTerms(key, after))
	if len(gone)+len(added) == 0 {
		return nil
	}
	return func(s side, forward bool) {
		for _, term := range gone {
			x.mark(term, key, s, !forward)
		}
		for _, term := range added {
			x.mark(term, key, s, forward)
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

func (x *Index[Term, K, V]) mark(term Term, key K, s side, on bool) {
	entry := indexEntry[Term, K]{term: term, key: key}
	if stored, ok := x.entries.Get(entry); ok {
		entry = stored
	}
	entry.on[s] = on
	if entry.on == [2]bool{} {
		x.entries.Delete(entry)
	} else {
		x.entries.Set(entry)
	}
}

// difference splits two sorted sets into what only each of them has.
func difference[Term ~string](a, b []Term) (onlyA, onlyB []Term) {
	for len(a) > 0 && len(b) > 0 {
		switch {
		case a[0] == b[0]:
			a, b = a[1:], b[1:]
		case a[0] < b[0]:
			onlyA, a = append(onlyA, a[0]), a[1:]
		default:
			onlyB, b = append(onlyB, b[0]), b[1:]
		}
	}
	return append(onlyA, a...), append(onlyB, b...)
}
