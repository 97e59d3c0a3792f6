package sip

import (
	"context"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/transport"
)

// These are in T1, which is half a second.
const (
	pingInterval = 4
	pingTimeout  = 6
	// longSilence is the gap after which the subscriptions are renewed although the hop was never marked
	// down, as happens when this process stalls. It is well within timer F, after which a notifier drops
	// a subscriber that does not answer.
	longSilence = 32
)

// subscribeWindow is how many SUBSCRIBEs may wait for one hop's answer.
const subscribeWindow = 32

// nextHops holds each next hop of each configured peer. It does not change after Listen.
type nextHops map[nextHopKey]*nextHop

type nextHopKey struct {
	peer *peering.Peer
	hop  peering.Hop
}

func newNextHops(s *Server) nextHops {
	all := nextHops{}
	for _, peer := range s.config.Peers.All() {
		for _, hop := range peer.Hops() {
			key := nextHopKey{peer, hop}
			all[key] = &nextHop{
				nextHopKey: key, server: s, path: pathOf(hop),
				subscribers: map[*Subscriber]struct{}{}, lastSeen: time.Now(),
			}
		}
	}
	return all
}

func (all nextHops) to(peer *peering.Peer, uri ident.URI) *nextHop {
	return all[nextHopKey{peer, peer.HopTo(uri)}]
}

// nextHopTo returns nil for a subscriber that is not a configured server.
func (s *Server) nextHopTo(subscriber Identity) *nextHop {
	if peer := s.peerOf(subscriber); peer != nil {
		return s.nextHops.to(peer, subscriber.URI)
	}
	return nil
}

// nextHop probes one next hop of a peer with OPTIONS, and limits our SUBSCRIBEs in flight to it. They
// wait while the hop is down. When it is back they are all renewed, since the peer may have ended them
// with NOTIFYs that we did not receive.
type nextHop struct {
	nextHopKey
	server *Server
	path   *transport.Path

	mu          sync.Mutex // guards these, and the state of the subscribers
	subscribers map[*Subscriber]struct{}
	queue       []*Subscriber
	waiting     int
	open, down  bool
	lastSeen    time.Time
}

func (h *nextHop) keepAlive() {
	s := h.server
	h.mu.Lock()
	h.open = true
	h.unlockAndSend()
	uri := h.peer.PSI.Services[0]
	if h.peer.Role == peering.GMS || h.hop != h.peer.SIP {
		uri = h.peer.PSI.GMS
	}
	for {
		began := time.Now()
		ctx, cancel := context.WithTimeout(s.ctx, pingTimeout*s.config.t1)
		_, err := s.roundTrip(ctx, s.requestToPeer("OPTIONS", Outbound{To: h.peer, URI: uri, From: s.config.Self}))
		cancel()
		switch {
		case s.ctx.Err() != nil:
			return
		case err == nil:
			h.markUp()
		default:
			h.markDown(began, err)
		}
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(pingInterval*s.config.t1 - time.Since(began)):
		}
	}
}

func (h *nextHop) markUp() {
	h.mu.Lock()
	defer h.unlockAndSend()
	if h.down || time.Since(h.lastSeen) > longSilence*h.server.config.t1 {
		h.scheduleAll()
	}
	h.down, h.lastSeen = false, time.Now()
	h.server.config.Peers.Note(h.peer, h.hop, nil)
}

// renew refreshes every subscription after the cluster's membership changes. A node that was unavailable
// may have missed NOTIFYs while the hop seemed to be up.
func (h *nextHop) renew() {
	h.mu.Lock()
	defer h.unlockAndSend()
	h.scheduleAll()
}

func (h *nextHop) scheduleAll() {
	for sub := range h.subscribers {
		sub.schedule()
	}
}

func (h *nextHop) isDown() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.down
}

func (h *nextHop) markDown(began time.Time, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.lastSeen.Before(began) {
		h.down = true
		h.server.config.Peers.Note(h.peer, h.hop, err)
	}
}

// unlockAndSend releases the lock, and then sends the queued SUBSCRIBEs that fit the window.
func (h *nextHop) unlockAndSend() {
	var sends []func()
	for h.open && !h.down && h.waiting < subscribeWindow && len(h.queue) > 0 {
		sub := h.queue[0]
		h.queue[0], h.queue = nil, h.queue[1:]
		if send := sub.next(); send != nil {
			h.waiting++
			sends = append(sends, send)
		}
	}
	h.mu.Unlock()
	for _, send := range sends {
		send()
	}
}

func (h *nextHop) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.open = false
	for sub := range h.subscribers {
		sub.stopTimer()
	}
}
