// Package ttl keeps values for a fixed lifetime, in bounded memory. A Map holds
// values by key, and an Arena holds many short texts in a few large allocations.
// Both drop their oldest entries early when they are full.
package ttl

import (
	"sync"
	"time"
)

// Map drops each entry a fixed time after it was added, or earlier if it is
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

// Get returns the value of a key that has not expired.
func (m *Map[K, V]) Get(key K) (V, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.dropExpired()
	value, ok := m.values[key]
	return value, ok
}

// Add stores a new key. For an existing key it changes nothing and returns the value.
func (m *Map[K, V]) Add(key K, value V) (existing V, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.dropExpired()
	if existing, known = m.values[key]; !known {
		if len(m.order) == m.limit {
			m.dropOldest()
		}
		m.order = append(m.order, added[K]{key, now})
		m.values[key] = value
	}
	return existing, known
}

// Replace changes the value of an existing key, but not its lifetime.
func (m *Map[K, V]) Replace(key K, value V) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.values[key]; ok {
		m.values[key] = value
	}
}

// Sweep frees the expired entries, which otherwise stay until the next Get or Add.
func (m *Map[K, V]) Sweep() {
	m.mu.Lock()
	defer m.mu.Unlock()
	had := len(m.order)
	if m.dropExpired(); had > 0 && len(m.order) == 0 {
		m.values, m.order = map[K]V{}, nil // a map never shrinks by itself
	}
}

func (m *Map[K, V]) dropExpired() (now time.Duration) {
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
