package sip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// These are in T1.
const (
	// failoverAfter is how long an address may stay silent while the next hop has another. By then a live
	// one has sent 100 Trying (RFC 4320 4.1), and timer F would leave no time for the other.
	failoverAfter = 8
	// fallbackTimeout replaces timer F when UDP stands in for TCP, since the hop may not listen on UDP at all.
	fallbackTimeout = 16
)

// errSizeRefused means that a request is too large for the peer, though not for the transport.
var errSizeRefused = fmt.Errorf("%w for the next hop", transport.ErrTooLarge)

// attempt is one try at sending a request. Another follows if the next hop has a further address, or if
// the request is large and its connection closes.
type attempt struct {
	transport.Attempt
	server  *Server
	ctx     context.Context // no attempt begins after it has ended
	request *outgoingRequest
	done    responseFunc
}

// send starts a client transaction (RFC 3261 17.1). It does not block.
func (s *Server) send(o *outgoingRequest, done responseFunc) { s.sendUntil(s.ctx, o, done) }

// sendUntil is send for a request that its sender may abandon, by ending ctx.
func (s *Server) sendUntil(ctx context.Context, o *outgoingRequest, done responseFunc) {
	attempt{transport.Attempt{Size: o.size(), Timeout: failoverAfter * s.config.t1}, s, ctx, o, done}.start()
}

// exchange sends a request, and waits for its final response. Nothing is sent after ctx has ended.
func (s *Server) exchange(ctx context.Context, o *outgoingRequest) (*sipmsg.Message, error) {
	type result struct {
		response *sipmsg.Message
		err      error
	}
	done := make(chan result, 1)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	o.owner = store.OwnerOf(ctx)
	a := attempt{transport.Attempt{Size: o.size(), Timeout: failoverAfter * s.config.t1}, s, ctx, o,
		func(response *sipmsg.Message, err error) { done <- result{response, err} }}
	if deadline, ok := ctx.Deadline(); ok {
		a.Timeout = min(a.Timeout, time.Until(deadline)/2)
	}
	a.start()
	select {
	case r := <-done:
		return r.response, r.err
	case <-ctx.Done():
		return nil, errTimeout
	case <-s.ctx.Done():
		return nil, errClosed
	}
}

// locate finds where a request goes. It does not block: a DNS lookup or a dial runs on another goroutine.
func (s *Server) locate(
	ctx context.Context, o *outgoingRequest, a transport.Attempt, found func(transport.Destination, error),
) {
	if to, ok := s.transport.Ready(o.route(), a); ok {
		found(to, nil)
		return
	}
	s.spawn(func() {
		if to, err := s.transport.Locate(ctx, o.route(), a); s.ctx.Err() == nil {
			found(to, err)
		}
	})
}

// route is the path whose first hop gets the request.
func (o *outgoingRequest) route() *transport.Path { return cmp.Or(o.configuredHop, o.path) }

func (a attempt) start() {
	if to, ok := a.server.transport.Ready(a.request.route(), a.Attempt); ok { // this allocates nothing
		a.located(to, nil)
	} else {
		a.server.locate(a.ctx, a.request, a.Attempt, a.located)
	}
}

func (a attempt) located(to transport.Destination, err error) {
	s, o := a.server, a.request
	switch {
	case a.ctx.Err() != nil:
		s.transport.Release(to)
	case err != nil && to.Several && !errors.Is(err, transport.ErrTooLarge):
		s.transport.Failed(to.Hop)
		a.failOver(to, nil, err)
	case err != nil:
		a.done(nil, err)
	case o.postpone == nil || o.turn == to.Flow:
		a.transmit(to)
	case !s.transport.Pace(o.route(), to.Flow, a.Size, func() { a.transmit(to) }):
		o.postpone(to.Flow, a.Size)
	}
}

func (a attempt) transmit(to transport.Destination) {
	s, o := a.server, a.request
	if o.branch == "" {
		o.branch = s.newBranch()
	}
	if o.sending != nil {
		o.sending(o, to.Flow)
	}
	if a.Size <= transport.MaxShared && !to.Several && a.ctx == s.ctx {
		s.transmit(o, to.Flow, a.done)
	} else {
		a.supervise(to)
	}
}

// supervise transmits a request that may need another attempt, or that its sender may abandon.
func (a attempt) supervise(to transport.Destination) {
	s, key, began := a.server, clientTransactionKey{branch: a.request.branch}, time.Now()
	pending, finish := context.WithCancel(a.ctx)
	s.transmit(a.request, to.Flow, func(response *sipmsg.Message, err error) {
		finish()
		a.concluded(to, began, response, err)
	})
	context.AfterFunc(pending, func() {
		if a.ctx.Err() != nil && s.ctx.Err() == nil {
			s.clientTransactions.end(key, nil, errTimeout)
		}
	})
	if !to.Untried && !to.Fallback {
		return
	}
	timeout := a.Timeout
	if to.Fallback {
		timeout = fallbackTimeout * s.config.t1
	}
	timer := time.AfterFunc(timeout, func() {
		// A proxy that answers other requests is alive, and is only waiting for its user.
		if pending.Err() == nil && !s.transport.AnsweredSince(to.Hop, began) && s.clientTransactions.silent(key) {
			s.clientTransactions.end(key, nil, errTimeout)
		}
	})
	context.AfterFunc(pending, func() { timer.Stop() })
}

// concluded passes on the result of the attempt's transaction, or starts the next attempt.
func (a attempt) concluded(to transport.Destination, began time.Time, response *sipmsg.Message, err error) {
	s := a.server
	if to.Use == transport.Exclusive { // the delay is for an ACK
		time.AfterFunc(s.config.t1, func() { s.transport.Release(to) })
	}
	if to.Several && err == nil {
		s.transport.Answered(to.Hop)
	}
	silent := errors.Is(err, errTimeout) && !s.transport.AnsweredSince(to.Hop, began)
	if silent && to.Fallback {
		s.transport.PreferTCP(to)
	}
	switch closed := errors.Is(err, errConnectionClosed); {
	case closed && a.Size > transport.MaxShared:
		a.closedOnLarge(to)
	case to.Several && (silent || closed || errors.Is(err, errUnsent)):
		s.transport.Failed(to.Hop)
		a.failOver(to, nil, err)
	case err == nil && response.Status == 503:
		a.failOver(to, response, nil)
	default:
		a.done(response, err)
	}
}

// failOver tries the hop's next address in a new transaction (RFC 3263 4.3), or else reports the failure.
func (a attempt) failOver(from transport.Destination, response *sipmsg.Message, err error) {
	if !from.Untried {
		a.done(response, err)
		return
	}
	if response != nil && a.request.method == "INVITE" {
		a.server.acknowledgeFailure(a.request, from.Flow, response)
	}
	next := *a.request
	next.branch = ""
	a.request, a.Tried, a.Exclusive = &next, append(slices.Clip(a.Tried), from.Hop), false
	a.start()
}

// closedOnLarge continues after the connection of a large request has closed. The cause may be another
// request or the network, so only the closure of an Exclusive connection shows that it was the size.
func (a attempt) closedOnLarge(to transport.Destination) {
	switch {
	case to.Use == transport.Large:
		a.Exclusive = true
		a.start()
	case a.server.transport.PreferUDP(a.request.route(), to, a.Size):
		a.start()
	case to.Use == transport.Exclusive:
		a.done(nil, fmt.Errorf("%w: %s closes the connection on about %d bytes", errSizeRefused, to.Flow, a.Size))
	default:
		a.done(nil, errConnectionClosed)
	}
}
