package ring

import (
	"slices"
	"testing"
)

func TestKeepsTheLatestThatFit(t *testing.T) {
	r := New[int](10)
	for _, step := range []struct {
		size int
		kept []uint64
	}{
		{4, []uint64{1}}, {6, []uint64{1, 2}}, {1, []uint64{2, 3}},
		{11, []uint64{4}}, {2, []uint64{5}}, {8, []uint64{5, 6}},
	} {
		r.Add(&step.size, step.size)
		var kept, found []uint64
		for _, entry := range r.All() {
			if r.Get(entry.Number) == entry.Value {
				kept = append(kept, entry.Number)
			}
		}
		for number := range uint64(8) {
			if r.Get(number) != nil {
				found = append(found, number)
			}
		}
		if !slices.Equal(kept, step.kept) || !slices.Equal(found, step.kept) {
			t.Fatalf("lists %v and finds %v, want %v", kept, found, step.kept)
		}
	}
}
