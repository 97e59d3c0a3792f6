package store

import (
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/btree"
)

// entries is the ordered pairs of term and key behind an Index. It is not
// generic, or the compiler would copy the whole B-tree for each kind of index
// into every package that can see one.
type entries struct{ tree *btree.BTreeG[indexEntry] }

type indexEntry struct {
	term, key string
	on        [2]bool // by side
}

// loadEntries enters the keys of each term in order, which needs no searching
// and lets the entries of a term share one string.
func loadEntries(keys map[string][]string) entries {
	tree := btree.NewBTreeGOptions(func(a, b indexEntry) bool {
		if order := strings.Compare(a.term, b.term); order != 0 {
			return order < 0
		}
		return a.key < b.key
	}, btree.Options{NoLocks: true})
	for _, term := range slices.Sorted(maps.Keys(keys)) {
		sorted := keys[term]
		slices.Sort(sorted)
		for _, key := range sorted {
			tree.Load(indexEntry{term, key, [2]bool{true, true}})
		}
	}
	return entries{tree}
}

// ascend visits the entries from a term on, until visit says no.
func (e entries) ascend(from string, visit func(indexEntry) bool) {
	e.tree.Ascend(indexEntry{term: from}, visit)
}

// flip is a term that a record gains or loses.
type flip struct {
	term string
	on   bool
	path btree.PathHint // spares the commit a second search
}

// delta gives what applies a record's flips.
func (e entries) delta(key string, flips []flip) indexDelta {
	return func(s side, forward bool) {
		for i := range flips {
			f := &flips[i]
			// The committed side is behind the head, unless other changes to the entry are under way.
			entry := indexEntry{term: f.term, key: key}
			entry.on[head] = f.on == forward
			entry.on[committed] = f.on == (s == committed)
			if was := e.swap(entry, &f.path); was[1-s] != entry.on[1-s] {
				entry.on[1-s] = was[1-s]
				e.swap(entry, &f.path)
			}
		}
	}
}

// swap stores an entry, or deletes one that is on neither side, and tells where it was on before.
func (e entries) swap(entry indexEntry, path *btree.PathHint) [2]bool {
	if entry.on == [2]bool{} {
		entry, _ = e.tree.DeleteHint(entry, path)
	} else {
		entry, _ = e.tree.SetHint(entry, path)
	}
	return entry.on
}
