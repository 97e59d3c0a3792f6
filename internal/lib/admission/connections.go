// Package admission shares a server among more peers than it has room for: Seats
// bounds connections, and Gate the work and memory of HTTP requests. Each
// refuses at once, and lets no slow or greedy peer keep the others out.
package admission

import (
	"container/list"
	"fmt"
	"net/netip"
	"slices"
	"sync"
)

// many is the number of connections from which an address may have to give one up.
const many = 16

// ConnLimiter bounds the open connections. When all are taken, an address that has
// few takes the newest of the address that has most. So one address may use
// them all, as a lab does, but only while nobody else needs one.
type ConnLimiter struct {
	Limit int
	// PerAddress bounds one address or IPv6 /64, unless it is 0.
	PerAddress int
	// Trusted addresses have no bound of their own, and give nothing up.
	Trusted []netip.Prefix
	Files   *Files

	mu      sync.Mutex
	taken   int
	holders map[netip.Prefix]*holder
	large   map[*holder]struct{} // those that are not trusted, and have many
}

type holder struct {
	source  netip.Prefix
	trusted bool
	seats   list.List
}

// Slot is the place of one connection.
type Slot struct {
	seats  *ConnLimiter
	holder *holder
	place  *list.Element // nil once it is left
	evict  func()
}

// Admit seats a connection from the address. evict must close it without
// blocking: another call of Take calls it if the seat goes to somebody else.
func (s *ConnLimiter) Admit(from netip.Addr, evict func()) (*Slot, error) {
	s.mu.Lock()
	h := s.holderOf(from.Unmap().WithZone(""))
	displaced, err := s.makeRoom(h)
	if err != nil {
		s.mu.Unlock()
		return nil, err
	}
	seat := &Slot{seats: s, holder: h, evict: evict}
	seat.place = h.seats.PushBack(seat)
	s.Files.count(s.taken, 1)
	s.taken++
	if s.holders[h.source] = h; h.seats.Len() >= many && !h.trusted {
		s.large[h] = struct{}{}
	}
	s.mu.Unlock()
	if displaced != nil {
		displaced.evict()
	}
	return seat, nil
}

func (s *ConnLimiter) holderOf(addr netip.Addr) *holder {
	if s.holders == nil {
		s.holders, s.large = map[netip.Prefix]*holder{}, map[*holder]struct{}{}
	}
	trusted, bits := slices.ContainsFunc(s.Trusted, func(p netip.Prefix) bool { return p.Contains(addr) }), addr.BitLen()
	if !trusted {
		bits = min(bits, 64)
	}
	source, _ := addr.Prefix(bits)
	if h := s.holders[source]; h != nil {
		return h
	}
	return &holder{source: source, trusted: trusted}
}

func (s *ConnLimiter) makeRoom(h *holder) (displaced *Slot, err error) {
	if s.PerAddress > 0 && h.seats.Len() >= s.PerAddress && !h.trusted {
		return nil, fmt.Errorf("%s has %d connections, which is the limit for one address", h.source, h.seats.Len())
	}
	if s.taken < s.Limit && s.Files.admit(s.taken) {
		return nil, nil
	}
	most := h
	for other := range s.large {
		if other.seats.Len() > most.seats.Len() {
			most = other
		}
	}
	if alone := most.seats.Len() <= h.seats.Len()+1; alone && s.taken < s.Limit {
		return nil, fmt.Errorf("%d connections are open, and the limit on open files (ulimit -n) allows no more", s.taken)
	} else if alone {
		return nil, fmt.Errorf("%d connections are open, which is the limit", s.taken)
	}
	displaced, _ = most.seats.Back().Value.(*Slot)
	displaced.leave()
	return displaced, nil
}

// Release frees the seat, unless it has gone to somebody else.
func (seat *Slot) Release() {
	seat.seats.mu.Lock()
	defer seat.seats.mu.Unlock()
	if seat.place != nil {
		seat.leave()
	}
}

func (seat *Slot) leave() {
	s, h := seat.seats, seat.holder
	h.seats.Remove(seat.place)
	seat.place = nil
	s.taken--
	if s.Files.count(s.taken, -1); h.seats.Len() < many {
		delete(s.large, h)
	}
	if h.seats.Len() == 0 {
		delete(s.holders, h.source)
	}
}
