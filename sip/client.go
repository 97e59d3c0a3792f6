package sip

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"mcxd/internal/sipmsg"
	"mcxd/internal/transport"
)

const maxPending = 1 << 17

var (
	errNoAnswer    = errors.New("the peer did not answer")
	errManyPending = errors.New("too many requests are waiting for an answer")
)

// outgoing is a non-INVITE request that we send.
type outgoing struct {
	method           string
	path             *transport.Path
	from, to, callID string
	cseq             uint32
	contact          bool // it gets our Contact
	headers          []Header
	parts            []Part
}

// outcome takes a request's final response, or the reason that there is none.
// It is called once, unless the server closes first, and must not block.
type outcome func(*sipmsg.Message, error)

// size estimates the request's length before its transport is known.
func (o *outgoing) size() int {
	size := 240 + len(o.path.Target) + len(o.from) + len(o.to) + len(o.callID)
	for _, route := range o.path.Routes {
		size += len(route) + 9
	}
	for _, h := range o.headers {
		size += len(h.Name) + len(h.Value) + 4
	}
	for _, part := range o.parts {
		size += len(part.Type) + len(part.Body) + 48*min(len(o.parts)-1, 1)
	}
	return size
}

// routing gives the Request-URI and the Route headers (RFC 3261 12.2.1.1).
func (o *outgoing) routing() (uri string, routes []string) {
	uri, _, _ = strings.Cut(o.path.Target, "?")
	if routes = o.path.Routes; len(routes) == 0 {
		return uri, nil
	}
	first, _ := sipmsg.ParseAddress(routes[0])
	if target, err := sipmsg.ParseTarget(first.URI); err == nil && !target.Loose {
		return first.URI, append(slices.Clone(routes[1:]), "<"+uri+">")
	}
	return uri, routes
}

func (s *Server) encode(o *outgoing, flow transport.Flow, branch string) []byte {
	uri, routes := o.routing()
	m := sipmsg.Message{Method: o.method, URI: uri, Headers: make([]Header, 0, 8+len(routes)+len(o.headers))}
	m.Headers = append(m.Headers,
		Header{Name: "Via", Value: "SIP/2.0/" + flow.Protocol.String() + " " + s.transport.Local(flow) + ";branch=" + branch},
		Header{Name: "Max-Forwards", Value: "70"})
	for _, route := range routes {
		m.Headers = append(m.Headers, Header{Name: "Route", Value: route})
	}
	m.Headers = append(m.Headers,
		Header{Name: "From", Value: o.from}, Header{Name: "To", Value: o.to}, Header{Name: "Call-ID", Value: o.callID},
		Header{Name: "CSeq", Value: strconv.FormatUint(uint64(o.cseq), 10) + " " + o.method})
	if o.contact {
		// By the peer's own protocol: one large request must not move its dialog to TCP.
		m.Headers = append(m.Headers, s.contactFor(o.path.Flow))
	}
	m.Headers = append(m.Headers, o.headers...)
	m.SetBody(o.parts)
	return m.Bytes()
}

// send starts a client transaction (RFC 3261 17.1.2). It does not block.
func (s *Server) send(o *outgoing, done outcome) {
	size := o.size()
	if flow, ok := s.transport.Ready(o.path, size); ok {
		s.transmit(o, flow, done)
		return
	}
	s.spawn(func() {
		flow, err := s.transport.Reach(s.ctx, o.path, size)
		switch {
		case s.ctx.Err() != nil:
		case err != nil:
			done(nil, err)
		default:
			s.transmit(o, flow, done)
		}
	})
}

type clientTransaction struct {
	branch   string
	flow     transport.Flow
	data     []byte // for UDP only
	done     outcome
	timer    *time.Timer
	interval time.Duration // timer E
	deadline time.Time     // timer F
}

type clientTransactions struct {
	mu           sync.Mutex
	byBranch     map[string]*clientTransaction
	byConnection map[transport.Flow]map[string]struct{}
}

func (s *Server) transmit(o *outgoing, flow transport.Flow, done outcome) {
	t1 := s.config.t1
	t := &clientTransaction{branch: "z9hG4bK" + randomToken(), flow: flow, done: done, interval: 64 * t1, deadline: time.Now().Add(64 * t1)}
	data := s.encode(o, flow, t.branch)
	if flow.Protocol == transport.UDP {
		t.data, t.interval = data, t1
	}
	if err := s.pending.add(t, func() { s.retransmit(t) }); err != nil {
		done(nil, err)
	} else if err := s.transport.Send(flow, data); err != nil {
		s.pending.end(t.branch, nil, err)
	}
}

func (s *Server) retransmit(t *clientTransaction) {
	left := time.Until(t.deadline)
	if left <= 0 {
		s.pending.end(t.branch, nil, errNoAnswer)
		return
	}
	s.pending.mu.Lock()
	waiting := s.pending.byBranch[t.branch] == t
	if waiting {
		t.interval = min(2*t.interval, 8*s.config.t1) // T2
		t.timer.Reset(min(t.interval, left))
	}
	s.pending.mu.Unlock()
	if waiting && t.data != nil {
		_ = s.transport.Send(t.flow, t.data) // timer F covers a failure
	}
}

func (c *clientTransactions) add(t *clientTransaction, onTimer func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.byBranch) >= maxPending {
		return errManyPending
	}
	c.byBranch[t.branch] = t
	if t.flow.Protocol != transport.UDP {
		if c.byConnection[t.flow] == nil {
			c.byConnection[t.flow] = map[string]struct{}{}
		}
		c.byConnection[t.flow][t.branch] = struct{}{}
	}
	t.timer = time.AfterFunc(t.interval, onTimer)
	return nil
}

func (c *clientTransactions) receive(response *sipmsg.Message) {
	for top := range sipmsg.Split(response.Get("Via"), ',') {
		_, params := sipmsg.CutParams(top)
		if response.Status >= 200 {
			c.end(params.Get("branch"), response, nil)
			return
		}
		c.mu.Lock()
		if t := c.byBranch[params.Get("branch")]; t != nil {
			t.interval = time.Hour // the next interval is T2
		}
		c.mu.Unlock()
		return
	}
}

func (c *clientTransactions) end(branch string, response *sipmsg.Message, err error) {
	c.mu.Lock()
	t := c.byBranch[branch]
	if t != nil {
		t.timer.Stop()
		delete(c.byBranch, branch)
		if delete(c.byConnection[t.flow], branch); len(c.byConnection[t.flow]) == 0 {
			delete(c.byConnection, t.flow)
		}
	}
	c.mu.Unlock()
	if t != nil {
		t.done(response, err)
	}
}

// connectionClosed fails the requests whose answers can no longer come.
func (s *Server) connectionClosed(flow transport.Flow) {
	s.pending.mu.Lock()
	branches := s.pending.byConnection[flow]
	delete(s.pending.byConnection, flow)
	s.pending.mu.Unlock()
	for branch := range branches {
		s.pending.end(branch, nil, transport.ErrGone)
	}
}

// abandon drops every transaction without an outcome.
func (c *clientTransactions) abandon() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.byBranch {
		t.timer.Stop()
	}
	clear(c.byBranch)
	clear(c.byConnection)
}
