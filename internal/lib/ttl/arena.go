package ttl

import (
	"sync"
	"time"
)

const chunkSize = 256 << 10

// Arena keeps many short texts in a few large chunks, each for at least its
// lifetime unless the budget is spent. It is safe for concurrent use.
type Arena struct {
	lifetime time.Duration
	limit    int // of chunks

	mu     sync.Mutex
	chunks []chunk
	first  uint32 // the number of chunks[0]
}

type chunk struct {
	data    []byte
	written time.Time
}

// Span is the place of a text in an Arena. The zero Span has no text.
type Span struct{ chunk, from, to uint32 }

// NewArena makes an arena of about budget bytes.
func NewArena(lifetime time.Duration, budget int) *Arena {
	return &Arena{lifetime: lifetime, limit: max(1, budget/chunkSize)}
}

// Add keeps the pieces as one text.
func (a *Arena) Add(pieces ...[]byte) Span {
	size := 0
	for _, piece := range pieces {
		size += len(piece)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if n := len(a.chunks); n == 0 || len(a.chunks[n-1].data)+size > chunkSize {
		if n == a.limit {
			a.dropOldest()
		}
		a.chunks = append(a.chunks, chunk{data: make([]byte, 0, chunkSize)})
	}
	last := len(a.chunks) - 1
	c := &a.chunks[last]
	for _, piece := range pieces {
		c.data = append(c.data, piece...)
	}
	c.written = time.Now()
	return Span{a.first + uint32(last), uint32(len(c.data) - size), uint32(len(c.data))}
}

// Get returns a text, which must not be changed, or nil if its chunk has been freed.
func (a *Arena) Get(s Span) []byte {
	if s.from == s.to {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if at := s.chunk - a.first; at < uint32(len(a.chunks)) {
		return a.chunks[at].data[s.from:s.to:s.to]
	}
	return nil
}

// Sweep frees the chunks whose texts have all expired.
func (a *Arena) Sweep() {
	a.mu.Lock()
	defer a.mu.Unlock()
	for len(a.chunks) > 0 && time.Since(a.chunks[0].written) >= a.lifetime {
		a.dropOldest()
	}
}

func (a *Arena) dropOldest() { a.chunks[0], a.chunks, a.first = chunk{}, a.chunks[1:], a.first+1 }
