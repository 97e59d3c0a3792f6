package store

import (
	"maps"
	"slices"
	"strings"
)

const (
	// A leaf splits when it has more than maxLeaf entries, and grows by leafStep.
	maxLeaf, leafStep = 64, 4
	// loadedLeaf leaves room to grow before the first split.
	loadedLeaf = 48
)

// entries is the ordered pairs of term and key behind an Index, in leaves that
// are never empty and have little spare room. A B-tree library takes nearly twice the
// memory, since its splits leave arrays half empty. It is not generic, or the
// compiler would copy it into every package that can see an index.
type entries struct{ leaves [][]indexEntry }

type indexEntry struct {
	term, key string
	on        [2]bool // by side
}

func (a indexEntry) compare(b indexEntry) int {
	if order := strings.Compare(a.term, b.term); order != 0 {
		return order
	}
	return strings.Compare(a.key, b.key)
}

// loadEntries enters the keys of each term in order, which needs no searching.
func loadEntries(keys map[string][]string) *entries {
	e, last := new(entries), -1
	terms := slices.AppendSeq(make([]string, 0, len(keys)), maps.Keys(keys))
	slices.Sort(terms)
	for _, term := range terms {
		sorted := keys[term]
		slices.Sort(sorted)
		for _, key := range slices.Compact(sorted) {
			if last < 0 || len(e.leaves[last]) == loadedLeaf {
				e.leaves, last = append(e.leaves, make([]indexEntry, 0, loadedLeaf)), last+1
			}
			e.leaves[last] = append(e.leaves[last], indexEntry{term, key, [2]bool{true, true}})
		}
	}
	return e
}

// find gives where an entry is, or would go. hint is the leaf to try first.
func (e *entries) find(wanted indexEntry, hint int) (leaf, at int, found bool) {
	if len(e.leaves) == 0 {
		return 0, 0, false
	}
	byEnd := func(leaf []indexEntry, wanted indexEntry) int { return leaf[len(leaf)-1].compare(wanted) }
	if leaf = hint; leaf >= len(e.leaves) || byEnd(e.leaves[leaf], wanted) < 0 || e.leaves[leaf][0].compare(wanted) > 0 {
		leaf, _ = slices.BinarySearchFunc(e.leaves[:len(e.leaves)-1], wanted, byEnd)
	}
	at, found = slices.BinarySearchFunc(e.leaves[leaf], wanted, indexEntry.compare)
	return leaf, at, found
}

// ascend visits the entries from a term on, until visit says no.
func (e *entries) ascend(from string, visit func(indexEntry) bool) {
	first, at, _ := e.find(indexEntry{term: from}, 0)
	for _, leaf := range e.leaves[first:] {
		for _, entry := range leaf[at:] {
			if !visit(entry) {
				return
			}
		}
		at = 0
	}
}

// flip is a term that a record gains or loses.
type flip struct {
	term string
	on   bool
	leaf int // spares the commit a second search
}

// delta gives what applies a record's flips.
func (e *entries) delta(key string, flips []flip) indexDelta {
	return func(s side, forward bool) {
		for i := range flips {
			f := &flips[i]
			entry := indexEntry{term: f.term, key: key}
			leaf, at, found := e.find(entry, f.leaf)
			if f.leaf = leaf; found {
				entry = e.leaves[leaf][at]
			}
			switch entry.on[s] = f.on == forward; {
			case entry.on == [2]bool{} && found:
				e.remove(leaf, at)
			case found:
				e.leaves[leaf][at].on = entry.on
			case entry.on[s]:
				e.insert(leaf, at, entry)
			}
		}
	}
}

// insert lets the entries of a term share one string.
func (e *entries) insert(leaf, at int, entry indexEntry) {
	if len(e.leaves) == 0 {
		e.leaves = append(e.leaves, nil)
	}
	list := e.leaves[leaf]
	for _, neighbour := range list[max(at-1, 0):min(at+1, len(list))] {
		if neighbour.term == entry.term {
			entry.term = neighbour.term
		}
	}
	if len(list) == cap(list) {
		list = refitted(list)
	}
	if list = slices.Insert(list, at, entry); len(list) > maxLeaf {
		e.leaves = slices.Insert(e.leaves, leaf+1, refitted(list[maxLeaf/2:]))
		list = refitted(list[:maxLeaf/2])
	}
	e.leaves[leaf] = list
}

func (e *entries) remove(leaf, at int) {
	switch list := slices.Delete(e.leaves[leaf], at, at+1); {
	case len(list) == 0:
		e.leaves = slices.Delete(e.leaves, leaf, leaf+1)
	case 2*(len(list)+leafStep) < cap(list):
		e.leaves[leaf] = refitted(list)
	default:
		e.leaves[leaf] = list
	}
}

// refitted copies a leaf into an array with room for leafStep more, and whatever the allocator rounds up to.
func refitted(leaf []indexEntry) []indexEntry {
	return append(slices.Grow([]indexEntry(nil), len(leaf)+leafStep), leaf...)
}
