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
type entries struct {
	leaves [][]indexEntry
	// order lists the leaves in use, and free the others. They hold no pointers,
	// so a split moves thousands of them without work for the garbage collector.
	order, free []int32
}

// leaf returns the leaf at a position in e.order.
func (e *entries) leaf(place int) []indexEntry { return e.leaves[e.order[place]] }

func (e *entries) addLeaf(place int, leaf []indexEntry) {
	number := int32(len(e.leaves))
	if last := len(e.free) - 1; last >= 0 {
		number, e.free = e.free[last], e.free[:last]
		e.leaves[number] = leaf
	} else {
		e.leaves = append(e.leaves, leaf)
	}
	e.order = slices.Insert(e.order, place, number)
}

type indexEntry struct {
	term, key string
	on        [2]bool // by state
}

func (a indexEntry) compare(b indexEntry) int {
	if order := strings.Compare(a.term, b.term); order != 0 {
		return order
	}
	return strings.Compare(a.key, b.key)
}

// loadEntries appends the keys of each term in order, which needs no searching.
func loadEntries(keys map[string][]string) *entries {
	e, last := new(entries), -1
	terms := slices.AppendSeq(make([]string, 0, len(keys)), maps.Keys(keys))
	slices.Sort(terms)
	for _, term := range terms {
		sorted := keys[term]
		slices.Sort(sorted)
		for _, key := range slices.Compact(sorted) {
			if last < 0 || len(e.leaves[last]) == loadedLeaf {
				last++
				e.addLeaf(last, make([]indexEntry, 0, loadedLeaf))
			}
			e.leaves[last] = append(e.leaves[last], indexEntry{term, key, [2]bool{true, true}})
		}
	}
	return e
}

// find returns where an entry is, or would be inserted. hint is the leaf to try first.
func (e *entries) find(wanted indexEntry, hint int) (leaf, at int, found bool) {
	if len(e.order) == 0 {
		return 0, 0, false
	}
	byEnd := func(number int32, wanted indexEntry) int {
		leaf := e.leaves[number]
		return leaf[len(leaf)-1].compare(wanted)
	}
	if leaf = hint; leaf >= len(e.order) || byEnd(e.order[leaf], wanted) < 0 || e.leaf(leaf)[0].compare(wanted) > 0 {
		leaf, _ = slices.BinarySearchFunc(e.order[:len(e.order)-1], wanted, byEnd)
	}
	at, found = slices.BinarySearchFunc(e.leaf(leaf), wanted, indexEntry.compare)
	return leaf, at, found
}

// ascend visits the entries from a term on, until visit returns false.
func (e *entries) ascend(from string, visit func(indexEntry) bool) {
	first, at, _ := e.find(indexEntry{term: from}, 0)
	for _, number := range e.order[first:] {
		for _, entry := range e.leaves[number][at:] {
			if !visit(entry) {
				return
			}
		}
		at = 0
	}
}

// termChange is a term that a record gains or loses.
type termChange struct {
	term string
	on   bool
	leaf int // a hint that saves the commit a second search
}

// delta returns the function that applies a record's term changes.
func (e *entries) delta(key string, changes []termChange) indexDelta {
	return func(s state, forward bool) {
		for i := range changes {
			f := &changes[i]
			entry := indexEntry{term: f.term, key: key}
			leaf, at, found := e.find(entry, f.leaf)
			if f.leaf = leaf; found {
				entry = e.leaf(leaf)[at]
			}
			switch entry.on[s] = f.on == forward; {
			case entry.on == [2]bool{} && found:
				e.remove(leaf, at)
			case found:
				e.leaf(leaf)[at].on = entry.on
			case entry.on[s]:
				e.insert(leaf, at, entry)
			}
		}
	}
}

// insert adds an entry. It shares a neighbour's string if their terms are equal.
func (e *entries) insert(leaf, at int, entry indexEntry) {
	if len(e.order) == 0 {
		e.addLeaf(0, nil)
	}
	list := e.leaf(leaf)
	for _, neighbour := range list[max(at-1, 0):min(at+1, len(list))] {
		if neighbour.term == entry.term {
			entry.term = neighbour.term
		}
	}
	if len(list) == cap(list) {
		list = withSpareRoom(list)
	}
	if list = slices.Insert(list, at, entry); len(list) > maxLeaf {
		e.addLeaf(leaf+1, withSpareRoom(list[maxLeaf/2:]))
		list = withSpareRoom(list[:maxLeaf/2])
	}
	e.leaves[e.order[leaf]] = list
}

func (e *entries) remove(leaf, at int) {
	number := e.order[leaf]
	switch list := slices.Delete(e.leaves[number], at, at+1); {
	case len(list) == 0:
		e.leaves[number], e.order, e.free = nil, slices.Delete(e.order, leaf, leaf+1), append(e.free, number)
	case 2*(len(list)+leafStep) < cap(list):
		e.leaves[number] = withSpareRoom(list)
	default:
		e.leaves[number] = list
	}
}

// withSpareRoom copies a leaf into an array with room for at least leafStep more entries.
func withSpareRoom(leaf []indexEntry) []indexEntry {
	return append(slices.Grow([]indexEntry(nil), len(leaf)+leafStep), leaf...)
}
