package sip

import (
	"context"
	"errors"
	"sync"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
)

// Message is a MESSAGE request (RFC 3428) that the server sends in its own name.
type Message struct {
	From    ident.URI
	To      []Endpoint
	Headers []Header
	Parts   []Part
}

// Send sends a copy to each endpoint, and calls done once: with the first 2xx,
// or else with the best of the failures (RFC 3261 16.7), or with an error if no
// endpoint answered. Neither Send nor done may block, or run in a transaction.
func (s *Server) Send(m Message, done func(Response, error)) {
	// Shorter than timer F, so that a client whose own request waits for this result still gets a response.
	s.sendMessage(s.ctx, m, 48*s.config.t1, done)
}

// SendContext is Send that waits for timer F. Once ctx has ended nothing is retransmitted,
// and done may not be called.
func (s *Server) SendContext(ctx context.Context, m Message, done func(Response, error)) {
	s.sendMessage(ctx, m, 64*s.config.t1, done)
}

func (s *Server) sendMessage(ctx context.Context, m Message, timeout time.Duration, done func(Response, error)) {
	paths, identities := s.pathsTo(m.To)
	if len(paths) == 0 {
		done(Response{}, errors.New("no device is registered"))
		return
	}
	f := &fork{waiting: len(paths), done: done}
	f.mu.Lock()
	f.timeout = time.AfterFunc(timeout, f.onTimeout)
	f.mu.Unlock()
	for i, path := range paths {
		s.sendUntil(ctx, &outgoingRequest{
			method: "MESSAGE", path: path, cseq: 1, callID: randomToken() + "@" + s.config.Domain,
			from: "<" + string(m.From) + ">;tag=" + randomToken(), to: "<" + string(identities[i]) + ">",
			headers: append([]Header{{Name: "P-Asserted-Identity", Value: "<" + string(m.From) + ">"}}, m.Headers...),
			parts:   m.Parts,
		}, f.onResponse)
	}
}

// responseOf returns the status of a response and the headers that are worth relaying. One device's
// Retry-After on a 503 would stop a proxy from sending us anything (RFC 3261 21.5.4).
func responseOf(m *sipmsg.Message) Response {
	response := Response{Status: m.Status}
	for _, h := range m.Headers {
		if h.Is("Warning") || h.Is("Retry-After") && m.Status != 503 {
			response.Headers = append(response.Headers, h)
		}
	}
	return response
}

// fork merges the responses to one request that went to several devices.
type fork struct {
	mu      sync.Mutex
	waiting int
	timeout *time.Timer
	best    *sipmsg.Message
	done    func(Response, error) // nil once it is called
}

// rank orders final responses, the best lowest: 2xx, 6xx, then by class.
func rank(m *sipmsg.Message) int {
	if class := m.Status / 100; class != 6 {
		return 2 * class
	}
	return 5
}

// onTimeout reports the best response so far, without waiting for the others.
func (f *fork) onTimeout() {
	f.mu.Lock()
	f.waiting = 1
	f.mu.Unlock()
	f.onResponse(nil, errTimeout)
}

func (f *fork) onResponse(response *sipmsg.Message, err error) {
	f.mu.Lock()
	if f.waiting--; response != nil && (f.best == nil || rank(response) < rank(f.best)) {
		f.best = response
	}
	best, done := f.best, f.done
	settled := f.waiting <= 0 || best != nil && best.Status < 300
	if settled {
		f.done = nil
		f.timeout.Stop()
	}
	f.mu.Unlock()
	switch {
	case !settled || done == nil:
	case best == nil:
		done(Response{}, err)
	default:
		done(responseOf(best), nil)
	}
}
