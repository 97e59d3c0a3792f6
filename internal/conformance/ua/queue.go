package ua

import (
	"context"
	"slices"
	"sync"
)

// Queue keeps items, in order of arrival, until a test takes them.
type Queue[T any] struct {
	mu    sync.Mutex
	items []T
	grown chan struct{}
}

// Add appends an item.
func (q *Queue[T]) Add(item T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, item)
	if q.grown != nil {
		close(q.grown)
		q.grown = nil
	}
}

// Take removes the first item that matches. It waits for one until ctx ends,
// or for Timeout.
func (q *Queue[T]) Take(ctx context.Context, match func(T) bool) (item T, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	for {
		q.mu.Lock()
		if i := slices.IndexFunc(q.items, match); i >= 0 {
			item = q.items[i]
			q.items = slices.Delete(q.items, i, i+1)
			q.mu.Unlock()
			return item, true
		}
		if q.grown == nil {
			q.grown = make(chan struct{})
		}
		grown := q.grown
		q.mu.Unlock()
		select {
		case <-grown:
		case <-ctx.Done():
			return item, false
		}
	}
}

// All returns the items without removing them.
func (q *Queue[T]) All() []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.items)
}

// Drop removes every item that matches.
func (q *Queue[T]) Drop(match func(T) bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = slices.DeleteFunc(q.items, match)
}
