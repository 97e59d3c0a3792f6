package store

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// The index grows to many leaves, and then shrinks to none.
func TestEntriesStayInOrderAndCompact(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func() indexEntry {
		return indexEntry{fmt.Sprint("t", random.IntN(20)), fmt.Sprint("k", random.IntN(150)), [2]bool{true, true}}
	}
	want, loaded := map[indexEntry]bool{}, map[string][]string{}
	for range 500 {
		entry := draw()
		want[entry], loaded[entry.term] = true, append(loaded[entry.term], entry.key)
	}
	e := loadEntries(loaded)
	set := func(entry indexEntry, on bool) {
		delta := e.delta(entry.key, []termChange{{term: entry.term, on: on, leaf: random.IntN(len(e.order) + 2)}})
		delta(uncommitted, true)
		delta(committed, true)
		if want[entry] = true; !on {
			delete(want, entry)
		}
	}
	check := func() {
		t.Helper()
		from, got := draw().term, []indexEntry{}
		e.ascend(from, func(entry indexEntry) bool { got = append(got, entry); return true })
		all := slices.SortedFunc(maps.Keys(want), indexEntry.compare)
		rest := slices.DeleteFunc(all, func(entry indexEntry) bool { return entry.term < from })
		if !slices.Equal(got, rest) {
			t.Fatalf("from %s there are %d entries, want %d, or they differ", from, len(got), len(rest))
		}
		for place := range e.order {
			leaf := e.leaf(place)
			if len(leaf) == 0 || len(leaf) > maxLeaf || cap(leaf) > max(loadedLeaf, 2*(len(leaf)+leafStep)) {
				t.Fatalf("a leaf has %d entries, and room for %d", len(leaf), cap(leaf))
			}
		}
	}
	for _, share := range []float64{0.9, 0.5, 0.1} {
		for range 40 {
			for range 100 {
				set(draw(), random.Float64() < share)
			}
			check()
		}
	}
	for _, entry := range slices.SortedFunc(maps.Keys(want), indexEntry.compare) {
		set(entry, false)
	}
	check()
	set(draw(), true)
	if check(); len(e.order) != 1 {
		t.Errorf("one entry takes %d leaves", len(e.order))
	}
}
