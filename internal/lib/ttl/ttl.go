// Package ttl remembers things for a while, in bounded memory.
package ttl

import (
	"sync"
	"time"
)

// Map forgets each entry a fixed time after it was added, or earlier if it is
// the oldest in a full map. It is safe for concurrent use.
type Map[K comparable, V any] struct {
	lifetime time.Duration
	limit    int
	start    time.Time

	mu     sync.Mutex
	values map[K]V
	order  []added[K]
}

type added[K comparable] struct {
	key K
	at  time.Duration // since start
}

// NewMap makes a map of at most limit entries.
func NewMap[K comparable, V any](lifetime time.Duration, limit int) *Map[K, V] {
	return &Map[K, V]{lifetime: lifetime, limit: limit, start: time.Now(), values: map[K]V{}}
}

// Get gives the value of a key that is remembered.
func (m *Map[K, V]) Get(key K) (V, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forget()
	value, ok := m.values[key]
	return value, ok
}

// Add remembers a new key. For a known one it changes nothing and gives the value.
func (m *Map[K, V]) Add(key K, value V) (existing V, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.forget()
	if existing, known = m.values[key]; !known {
		if len(m.order) == m.limit {
			m.dropOldest()
		}
		m.order = append(m.order, added[K]{key, now})
		m.values[key] = value
	}
	return existing, known
}

// Replace changes the value of a key that is remembered, but not its lifetime.
func (m *Map[K, V]) Replace(key K, value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.values[key]; ok {
		m.values[key] = value
	}
}

// Sweep frees what is forgotten, which otherwise waits for the next call.
func (m *Map[K, V]) Sweep() {
	m.mu.Lock()
	defer m.mu.Unlock()
	had := len(m.order)
	if m.forget(); had > 0 && len(m.order) == 0 {
		m.values, m.order = map[K]V{}, nil // a map never shrinks by itself
	}
}

func (m *Map[K, V]) forget() (now time.Duration) {
	now = time.Since(m.start)
	for len(m.order) > 0 && now-m.order[0].at >= m.lifetime {
		m.dropOldest()
	}
	return now
}

func (m *Map[K, V]) dropOldest() {
	delete(m.values, m.order[0].key)
	m.order = m.order[1:]
}
