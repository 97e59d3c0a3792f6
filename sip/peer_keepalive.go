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
	// longSilence is well within timer F, after which a notifier drops a
	// subscriber that does not answer. It catches a pause of this very process.
	longSilence = 32
)

// subscribeWindow is how many SUBSCRIBEs may wait for one hop's answer.
const subscribeWindow = 32

// nextHops holds one link for each hop of each peer. It does not change after Listen.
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
			all[key] = &nextHop{nextHopKey: key, server: s, path: pathOf(hop), subscribers: map[*Subscriber]struct{}{}, lastSeen: time.Now()}
		}
	}
	return all
}

func (all nextHops) to(peer *peering.Peer, uri ident.URI) *nextHop {
	return all[nextHopKey{peer, peer.HopTo(uri)}]
}

// nextHopTo gives nil for a subscriber that is no configured server.
func (s *Server) nextHopTo(subscriber Identity) *nextHop {
	if peer := s.peerOf(subscriber); peer != nil {
		return s.nextHops.to(peer, subscriber.URI)
	}
	return nil
}

// nextHop watches one next hop with OPTIONS, and paces our subscriptions there.
// They wait while the hop is down, and are all renewed when it is back, since it
// may have ended them unheard.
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

func (l *nextHop) keepAlive() {
	s := l.server
	l.mu.Lock()
	l.open = true
	l.unlockAndSend()
	uri := l.peer.PSI.Services[0]
	if l.peer.Role == peering.GMS || l.hop != l.peer.SIP {
		uri = l.peer.PSI.GMS
	}
	for {
		began := time.Now()
		ctx, cancel := context.WithTimeout(s.ctx, pingTimeout*s.config.t1)
		_, err := s.roundTrip(ctx, s.requestToPeer("OPTIONS", Outbound{To: l.peer, URI: uri, From: s.config.Self}))
		cancel()
		switch {
		case s.ctx.Err() != nil:
			return
		case err == nil:
			l.markUp()
		default:
			l.markDown(began, err)
		}
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(pingInterval*s.config.t1 - time.Since(began)):
		}
	}
}

func (l *nextHop) markUp() {
	l.mu.Lock()
	defer l.unlockAndSend()
	if l.down || time.Since(l.lastSeen) > longSilence*l.server.config.t1 {
		l.scheduleAll()
	}
	l.down, l.lastSeen = false, time.Now()
	l.server.config.Peers.Note(l.peer, l.hop, nil)
}

// renew follows a change in the cluster. A node that was away may have missed NOTIFYs while the hop seemed well.
func (l *nextHop) renew() {
	l.mu.Lock()
	defer l.unlockAndSend()
	l.scheduleAll()
}

func (l *nextHop) scheduleAll() {
	for sub := range l.subscribers {
		sub.schedule()
	}
}

func (l *nextHop) isDown() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.down
}

func (l *nextHop) markDown(began time.Time, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lastSeen.Before(began) {
		l.down = true
		l.server.config.Peers.Note(l.peer, l.hop, err)
	}
}

// unlockAndSend releases the lock, and then sends the SUBSCRIBEs whose turn has come.
func (l *nextHop) unlockAndSend() {
	var sends []func()
	for l.open && !l.down && l.waiting < subscribeWindow && len(l.queue) > 0 {
		sub := l.queue[0]
		l.queue[0], l.queue = nil, l.queue[1:]
		if send := sub.next(); send != nil {
			l.waiting++
			sends = append(sends, send)
		}
	}
	l.mu.Unlock()
	for _, send := range sends {
		send()
	}
}

func (l *nextHop) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = false
	for sub := range l.subscribers {
		sub.stopTimer()
	}
}
