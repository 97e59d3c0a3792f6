package harness

import (
	"context"
	"slices"
	"sync"
)

// queue keeps items, in order of arrival, until a test takes them.
type queue[T any] struct {
	mu    sync.Mutex
	items []T
	grown chan struct{}
}

func (q *queue[T]) add(item T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, item)
	if q.grown != nil {
		close(q.grown)
		q.grown = nil
	}
}

// take removes the first item that matches. It waits for one until ctx ends,
// or for Patience.
func (q *queue[T]) take(ctx context.Context, match func(T) bool) (item T, ok bool) {
	ctx, cancel := context.WithTimeout(ctx, Patience)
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

func (q *queue[T]) all() []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.items)
}
