// Package admission bounds what peers can make a server hold. A ConnLimiter bounds
// the connections of one listener, and Files those of all listeners together. A
// RequestLimiter bounds the work and memory of HTTP requests. Each refuses what is
// over its limit promptly, and lets no slow or greedy peer keep the others out.
package admission

import (
	"container/list"
	"fmt"
	"net/netip"
	"sync"

	"mcxd/internal/lib/networks"
)

// evictableFrom is the number of connections from which one of an address's may be evicted.
const evictableFrom = 16

// ConnLimiter bounds the open connections. At the limit, a connection from an
// address that has few evicts the newest connection of the address that has most.
// So one address, such as a load generator's, may use them all while no other needs one.
type ConnLimiter struct {
	Limit int
	// PerAddress bounds one address or IPv6 /64, unless it is 0.
	PerAddress int
	// Trusted addresses have no bound of their own, and are never evicted.
	Trusted []netip.Prefix
	Files   *Files

	mu        sync.Mutex
	open      int
	sources   map[netip.Prefix]*source
	evictable map[*source]struct{} // those that are not trusted, and have at least evictableFrom connections
}

// source is the connections of one address or IPv6 /64.
type source struct {
	prefix  netip.Prefix
	trusted bool
	slots   list.List
}

// Slot is one admitted connection.
type Slot struct {
	limiter *ConnLimiter
	source  *source
	element *list.Element // nil once it is released or evicted
	evict   func()
}

// Admit accepts or refuses a connection from the address. evict must close it
// without blocking: a later call of Admit calls it to free the slot for another address.
func (s *ConnLimiter) Admit(from netip.Addr, evict func()) (*Slot, error) {
	s.mu.Lock()
	src := s.sourceOf(from.Unmap().WithZone(""))
	evicted, err := s.makeRoom(src)
	if err != nil {
		s.mu.Unlock()
		return nil, err
	}
	slot := &Slot{limiter: s, source: src, evict: evict}
	slot.element = src.slots.PushBack(slot)
	s.Files.count(s.open, 1)
	s.open++
	if s.sources[src.prefix] = src; src.slots.Len() >= evictableFrom && !src.trusted {
		s.evictable[src] = struct{}{}
	}
	s.mu.Unlock()
	if evicted != nil {
		evicted.evict()
	}
	return slot, nil
}

func (s *ConnLimiter) sourceOf(addr netip.Addr) *source {
	if s.sources == nil {
		s.sources, s.evictable = map[netip.Prefix]*source{}, map[*source]struct{}{}
	}
	trusted, bits := networks.Contains(s.Trusted, addr), addr.BitLen()
	if !trusted {
		bits = min(bits, 64)
	}
	prefix, _ := addr.Prefix(bits)
	if src := s.sources[prefix]; src != nil {
		return src
	}
	return &source{prefix: prefix, trusted: trusted}
}

func (s *ConnLimiter) makeRoom(src *source) (evicted *Slot, err error) {
	if s.PerAddress > 0 && src.slots.Len() >= s.PerAddress && !src.trusted {
		return nil, fmt.Errorf("%s has %d connections, which is the limit for one address", src.prefix, src.slots.Len())
	}
	if s.open < s.Limit && s.Files.admit(s.open) {
		return nil, nil
	}
	most := src
	for other := range s.evictable {
		if other.slots.Len() > most.slots.Len() {
			most = other
		}
	}
	if nothingToEvict := most.slots.Len() <= src.slots.Len()+1; nothingToEvict && s.open < s.Limit {
		return nil, fmt.Errorf("%d connections are open, and the limit on open files (ulimit -n) allows no more", s.open)
	} else if nothingToEvict {
		return nil, fmt.Errorf("%d connections are open, which is the limit", s.open)
	}
	evicted, _ = most.slots.Back().Value.(*Slot)
	evicted.remove()
	return evicted, nil
}

// Release frees the slot, unless its connection was evicted.
func (slot *Slot) Release() {
	slot.limiter.mu.Lock()
	defer slot.limiter.mu.Unlock()
	if slot.element != nil {
		slot.remove()
	}
}

func (slot *Slot) remove() {
	s, src := slot.limiter, slot.source
	src.slots.Remove(slot.element)
	slot.element = nil
	s.open--
	if s.Files.count(s.open, -1); src.slots.Len() < evictableFrom {
		delete(s.evictable, src)
	}
	if src.slots.Len() == 0 {
		delete(s.sources, src.prefix)
	}
}
