// Package cache keeps values that are costly to make, within a budget of bytes.
//
// There are two generations. New and used entries go to the young one, and when
// that is full the old one is dropped. So a hit is only a map lookup, and at
// most twice the budget is held, plus one value for each generation.
package cache

import "sync"

// entryCost is what an entry costs in addition to its value.
const entryCost = 256

// Cache maps keys to values that never change.
type Cache[K comparable, V any] struct {
	budget int
	cost   func(V) int

	mu         sync.Mutex
	young, old map[K]func() V
	spent      int // by the young generation
}

// New makes a cache. cost estimates the bytes that a value keeps alive.
func New[K comparable, V any](budget int, cost func(V) int) *Cache[K, V] {
	return &Cache[K, V]{budget: budget, cost: cost, young: map[K]func() V{}}
}

// Get returns the key's value, and calls build if it is not there. Callers who
// ask meanwhile wait for that one call.
func (c *Cache[K, V]) Get(key K, build func() V) V {
	c.mu.Lock()
	value, young := c.young[key]
	if !young {
		if value = c.old[key]; value == nil {
			value = sync.OnceValue(build)
		}
		c.young[key] = value
	}
	c.mu.Unlock()
	if !young {
		c.charge(entryCost + c.cost(value()))
	}
	return value()
}

func (c *Cache[K, V]) charge(cost int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.spent += cost; c.spent > c.budget {
		c.young, c.old, c.spent = map[K]func() V{}, c.young, 0
	}
}
