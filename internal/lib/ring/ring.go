// Package ring keeps the latest values that fit in a number of bytes.
package ring

import (
	"slices"
	"sync"
)

// Ring is safe for concurrent use. It numbers its values from 1, and they must
// not change once they are added.
type Ring[T any] struct {
	mu      sync.Mutex
	free    int
	entries []Entry[T]
	last    uint64
}

// Entry is a value with its number.
type Entry[T any] struct {
	Number uint64
	Value  *T
	size   int
}

// New makes a ring of that many bytes.
func New[T any](size int) *Ring[T] { return &Ring[T]{free: size} }

// Add drops the oldest values until this one fits, or is alone.
func (r *Ring[T]) Add(value *T, size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.free -= size; r.free < 0 && len(r.entries) > 0; r.entries = r.entries[1:] {
		r.free += r.entries[0].size
		r.entries[0] = Entry[T]{}
	}
	r.last++
	r.entries = append(r.entries, Entry[T]{r.last, value, size})
}

// All lists what is kept, oldest first.
func (r *Ring[T]) All() []Entry[T] {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.entries)
}

// Get returns the value with that number, or nil if it is not kept.
func (r *Ring[T]) Get(number uint64) *T {
	r.mu.Lock()
	defer r.mu.Unlock()
	if number > r.last || r.last-number >= uint64(len(r.entries)) {
		return nil
	}
	return r.entries[len(r.entries)-1-int(r.last-number)].Value
}
