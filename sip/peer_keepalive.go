package sip

import (
	"context"
	"errors"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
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
				nextHopKey: key, server: s, path: pathOf(hop), link: s.config.Peers.Link(peer, hop),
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
// wait while the hop is silent, and for its Retry-After. When it is back from silence they are all renewed,
// since the peer may have ended them with NOTIFYs that we did not receive.
type nextHop struct {
	nextHopKey
	server *Server
	path   *transport.Path
	link   *peering.Link // nil unless it is a configured peer's
	// proxyOnly says that a proxy answered the latest probe for a server that it could not reach. Only ping uses it.
	proxyOnly bool

	mu          sync.Mutex // guards these, and the state of the subscribers
	subscribers map[*Subscriber]struct{}
	queue       []*Subscriber
	waiting     int
	open, down  bool
	lastSeen    time.Time
}

func (h *nextHop) keepAlive() {
	h.resume()
	h.link.Probe(h.server.ctx, pingInterval*h.server.config.t1, h.ping, h.resume)
}

// resume sends the SUBSCRIBEs that wait.
func (h *nextHop) resume() {
	h.mu.Lock()
	h.open = true
	h.unlockAndSend()
}

func (h *nextHop) ping() {
	s, began, uri := h.server, time.Now(), h.peer.PSI.Services[0]
	if h.peer.Role == peering.GMS || h.hop != h.peer.SIP {
		uri = h.peer.PSI.GMS
	}
	ctx, cancel := context.WithTimeout(s.ctx, pingTimeout*s.config.t1)
	defer cancel()
	response, err := s.exchange(ctx, s.requestToPeer("OPTIONS", Outbound{To: h.peer, URI: uri, From: s.config.Self}))
	if s.ctx.Err() != nil {
		return
	}
	result := resultOf("OPTIONS", response, err)
	result.Probe = began
	if h.link.Note(result); err != nil {
		h.markDown(began)
		return
	}
	// With a Retry-After the server is merely busy, and renewing would add to its load.
	proxyOnly := response.Status == 408 || response.Status >= 500 && response.Status != 501 && result.RetryAfter == 0
	if h.proxyOnly && !proxyOnly {
		h.renew()
	}
	h.proxyOnly = proxyOnly
	h.markUp()
}

func resultOf(method string, response *sipmsg.Message, err error) peering.Result {
	result := peering.Result{Method: method, Err: err}
	if err != nil {
		return result
	}
	if result.Status = response.Status; response.Status >= 300 {
		result.RetryAfter = retryAfter(response)
		if warnings := response.List("Warning"); len(warnings) > 0 {
			result.Warning, _ = sipmsg.ParseWarning(warnings[len(warnings)-1])
		}
	}
	return result
}

// note records how a request other than a probe ended. Of the errors only a timeout is surely the peer's.
func (h *nextHop) note(method string, response *sipmsg.Message, err error) {
	if h.link != nil && (err == nil || errors.Is(err, errTimeout)) {
		h.link.Note(resultOf(method, response, err))
	}
}

// waitsForPeer reports whether a NOTIFY must wait for its subscriber's hop, and then schedules the retry. It
// waits for a Retry-After, and after a failure also while the hop is silent.
func (d *notifierDialog) waitsForPeer(sub *subscription) bool {
	h := d.notifier.server.nextHopTo(sub.Subscriber)
	if h == nil {
		return false
	}
	delay := h.link.RetryAfter()
	if delay == 0 && d.failures > 0 && sub.Expires != 0 && h.isDown() {
		delay = peerRetry * h.server.config.t1
	}
	if delay > 0 {
		d.retryIn(delay)
	}
	return delay > 0
}

func (h *nextHop) markUp() {
	h.mu.Lock()
	defer h.unlockAndSend()
	if h.down || time.Since(h.lastSeen) > longSilence*h.server.config.t1 {
		h.scheduleAll()
	}
	h.down, h.lastSeen = false, time.Now()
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

func (h *nextHop) inRetryAfter() bool { return h.link != nil && h.link.RetryAfter() > 0 }

func (h *nextHop) isDown() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.down
}

func (h *nextHop) markDown(began time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.lastSeen.Before(began) {
		h.down = true
	}
}

// unlockAndSend releases the lock, and then sends the queued SUBSCRIBEs that fit the window.
func (h *nextHop) unlockAndSend() {
	var sends []func()
	for h.open && !h.down && h.waiting < subscribeWindow && len(h.queue) > 0 && !h.inRetryAfter() {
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
