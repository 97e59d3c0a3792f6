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

// links holds one link for each hop of each peer. It does not change after Listen.
type links map[linkKey]*link

type linkKey struct {
	peer *peering.Peer
	hop  peering.Hop
}

func newLinks(s *Server) links {
	all := links{}
	for _, peer := range s.config.Peers.All() {
		for _, hop := range peer.Hops() {
			key := linkKey{peer, hop}
			all[key] = &link{linkKey: key, server: s, path: pathOf(hop), subscribers: map[*Subscriber]struct{}{}, heard: time.Now()}
		}
	}
	return all
}

func (all links) to(peer *peering.Peer, uri ident.URI) *link {
	return all[linkKey{peer, peer.HopTo(uri)}]
}

// linkTo gives nil for a subscriber that is no configured server.
func (s *Server) linkTo(subscriber Identity) *link {
	if peer := s.peerOf(subscriber); peer != nil {
		return s.links.to(peer, subscriber.URI)
	}
	return nil
}

// link watches one next hop with OPTIONS, and paces our subscriptions there.
// They wait while the hop is down, and are all renewed when it is back, since it
// may have ended them unheard.
type link struct {
	linkKey
	server *Server
	path   *transport.Path

	mu          sync.Mutex // guards these, and the state of the subscribers
	subscribers map[*Subscriber]struct{}
	queue       []*Subscriber
	waiting     int
	open, down  bool
	heard       time.Time
}

func (l *link) watch() {
	s := l.server
	l.mu.Lock()
	l.open = true
	l.unlock()
	uri := l.peer.PSI.Services[0]
	if l.peer.Role == peering.GMS || l.hop != l.peer.SIP {
		uri = l.peer.PSI.GMS
	}
	for {
		began := time.Now()
		ctx, cancel := context.WithTimeout(s.ctx, pingTimeout*s.config.t1)
		_, err := s.await(ctx, s.outgoingOf("OPTIONS", Outbound{To: l.peer, URI: uri, From: s.config.Self}))
		cancel()
		switch {
		case s.ctx.Err() != nil:
			return
		case err == nil:
			l.heardFrom()
		default:
			l.silentSince(began, err)
		}
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(pingInterval*s.config.t1 - time.Since(began)):
		}
	}
}

func (l *link) heardFrom() {
	l.mu.Lock()
	defer l.unlock()
	if l.down || time.Since(l.heard) > longSilence*l.server.config.t1 {
		l.scheduleAll()
	}
	l.down, l.heard = false, time.Now()
	l.server.config.Peers.Note(l.peer, l.hop, nil)
}

// renew follows a change in the cluster. A node that was away may have missed NOTIFYs while the hop seemed well.
func (l *link) renew() {
	l.mu.Lock()
	defer l.unlock()
	l.scheduleAll()
}

func (l *link) scheduleAll() {
	for sub := range l.subscribers {
		sub.schedule()
	}
}

func (l *link) isDown() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.down
}

func (l *link) silentSince(began time.Time, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.heard.Before(began) {
		l.down = true
		l.server.config.Peers.Note(l.peer, l.hop, err)
	}
}

// unlock releases the lock, and then sends the SUBSCRIBEs whose turn has come.
func (l *link) unlock() {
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

func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = false
	for sub := range l.subscribers {
		sub.stopTimer()
	}
}
