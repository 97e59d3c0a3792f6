package token

import (
	"crypto/sha256"
	"sync"
)

// maxCachedBytes is room for about 70,000 tokens of the usual size.
const maxCachedBytes = 64 << 20

// cache remembers tokens whose signature was good. Whether one is still valid is
// decided at each use. It keeps their hashes, since the tokens would take most of its memory.
type cache struct {
	limit int // on the total length of the tokens, which bounds that of their claims

	mu      sync.RWMutex
	entries map[[sha256.Size]byte]cached
	size    int
}

type cached struct {
	*verified
	length int
}

// hashOf keeps the copy of a usual token off the heap.
func hashOf(raw string) [sha256.Size]byte {
	return sha256.Sum256(append(make([]byte, 0, 2048), raw...))
}

func (c *cache) get(raw string) *verified {
	key := hashOf(raw)
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.entries[key].verified
}

// put makes room by dropping entries at random, which costs readers nothing.
func (c *cache) put(raw string, entry *verified) {
	key := hashOf(raw)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[[sha256.Size]byte]cached{}
	}
	c.size += len(raw) - c.entries[key].length
	delete(c.entries, key)
	for other, dropped := range c.entries {
		if c.size <= c.limit {
			break
		}
		delete(c.entries, other)
		c.size -= dropped.length
	}
	c.entries[key] = cached{entry, len(raw)}
}
