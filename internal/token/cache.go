package token

import (
	"strings"
	"sync"
)

// maxCachedBytes holds some 70,000 tokens of the usual size.
const maxCachedBytes = 64 << 20

// cache remembers tokens whose signature was good. Whether one still counts is
// decided at each use.
type cache struct {
	limit int // on the total length of the tokens

	mu      sync.RWMutex
	entries map[string]*verified
	size    int
}

func (c *cache) get(raw string) *verified {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.entries[raw]
}

// put makes room by dropping entries at random, which costs readers nothing.
func (c *cache) put(raw string, entry *verified) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries[raw] == nil {
		c.size += len(raw)
	}
	for other := range c.entries {
		if c.size <= c.limit {
			break
		}
		delete(c.entries, other)
		c.size -= len(other)
	}
	c.entries[strings.Clone(raw)] = entry // The clone lets go of the message around it.
}
