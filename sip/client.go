package sip

import (
	"cmp"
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

// outgoing is a request that we send.
type outgoing struct {
	method           string
	path             *transport.Path
	via              *transport.Path // the configured next hop, if it goes to a peer
	from, to, callID string
	cseq             uint32
	contact          *Contact // ours, if it gets one
	headers          []Header
	parts            []Part

	branch     string // "" for a new one
	proceeding func() // for an INVITE: called at its first provisional response
}

// outcome takes a request's final response, or the reason that there is none.
// It is called once, unless the server closes first, and must not block.
type outcome func(*sipmsg.Message, error)

// size estimates the request's length before its transport is known.
func (o *outgoing) size() int {
	size := 240 + len(o.path.Target) + len(o.from) + len(o.to) + len(o.callID)
	if o.contact != nil {
		size += len(o.contact.User) + len(o.contact.Params)
	}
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
	if o.contact != nil {
		// By the peer's own protocol: one large request must not move its dialog to TCP.
		towards := o.path.Flow
		if o.via != nil {
			towards = transport.Flow{Protocol: o.via.Flow.Protocol, Remote: flow.Remote}
		}
		m.Headers = append(m.Headers, s.contactFor(towards, *o.contact))
	}
	m.Headers = append(m.Headers, o.headers...)
	m.SetBody(o.parts)
	return m.Bytes()
}

// send starts a client transaction (RFC 3261 17.1). It does not block.
func (s *Server) send(o *outgoing, done outcome) {
	s.reach(o, func(flow transport.Flow, err error) {
		if err != nil {
			done(nil, err)
			return
		}
		s.transmit(o, flow, done)
	})
}

// reach finds the flow for a request. It does not block.
func (s *Server) reach(o *outgoing, found func(transport.Flow, error)) {
	path, size := cmp.Or(o.via, o.path), o.size()
	if flow, ok := s.transport.Ready(path, size); ok {
		found(flow, nil)
		return
	}
	s.spawn(func() {
		if flow, err := s.transport.Reach(s.ctx, path, size); s.ctx.Err() == nil {
			found(flow, err)
		}
	})
}

func newBranch() string { return "z9hG4bK" + randomToken() }

// transactionKey tells a CANCEL from its INVITE, whose branch it has (RFC 3261 17.1.3).
type transactionKey struct {
	branch string
	cancel bool
}

type clientTransaction struct {
	key        transactionKey
	flow       transport.Flow
	done       outcome
	invite     bool
	proceeding func() // nil once it is called
	timer      *time.Timer
	data       []byte        // while it is retransmitted
	interval   time.Duration // timer A or E
	deadline   time.Time     // timer B or F
}

type clientTransactions struct {
	mu           sync.Mutex
	byBranch     map[transactionKey]*clientTransaction
	byConnection map[transport.Flow]map[transactionKey]struct{}
}

func (s *Server) transmit(o *outgoing, flow transport.Flow, done outcome) {
	t1 := s.config.t1
	t := &clientTransaction{
		key: transactionKey{o.branch, o.method == "CANCEL"}, flow: flow, done: done,
		invite: o.method == "INVITE", proceeding: o.proceeding, interval: 64 * t1, deadline: time.Now().Add(64 * t1),
	}
	if t.key.branch == "" {
		t.key.branch = newBranch()
	}
	data := s.encode(o, flow, t.key.branch)
	if flow.Protocol == transport.UDP {
		t.data, t.interval = data, t1
	}
	if err := s.pending.add(t, func() { s.retransmit(t) }); err != nil {
		done(nil, err)
	} else if err := s.transport.Send(flow, data); err != nil {
		s.pending.end(t.key, nil, err)
	}
}

func (s *Server) retransmit(t *clientTransaction) {
	s.pending.mu.Lock()
	left, data, waiting := time.Until(t.deadline), t.data, s.pending.byBranch[t.key] == t
	if waiting && left > 0 {
		if t.interval *= 2; !t.invite {
			t.interval = min(t.interval, 8*s.config.t1) // T2
		}
		t.timer.Reset(min(t.interval, left))
	}
	s.pending.mu.Unlock()
	switch {
	case left <= 0:
		s.pending.end(t.key, nil, errNoAnswer)
	case waiting && data != nil:
		_ = s.transport.Send(t.flow, data) // the deadline covers a failure
	}
}

func (c *clientTransactions) add(t *clientTransaction, onTimer func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.byBranch) >= maxPending {
		return errManyPending
	}
	c.byBranch[t.key] = t
	if t.flow.Protocol != transport.UDP {
		if c.byConnection[t.flow] == nil {
			c.byConnection[t.flow] = map[transactionKey]struct{}{}
		}
		c.byConnection[t.flow][t.key] = struct{}{}
	}
	t.timer = time.AfterFunc(t.interval, onTimer)
	return nil
}

// receiveResponse passes a response to its transaction.
func (s *Server) receiveResponse(response *sipmsg.Message) {
	var key transactionKey
	for top := range sipmsg.Split(response.Get("Via"), ',') {
		_, params := sipmsg.CutParams(top)
		key = transactionKey{params.Get("branch"), strings.HasSuffix(response.Get("CSeq"), "CANCEL")}
		break
	}
	if response.Status < 200 {
		s.pending.proceed(key, (ringing+64)*s.config.t1)
	} else if !s.pending.end(key, response, nil) {
		if repeated, ok := s.sessions.completed.Get(key); ok {
			repeated(response)
		}
	}
}

// proceed takes a provisional response. An INVITE is then not sent again, and has longer.
func (c *clientTransactions) proceed(key transactionKey, patience time.Duration) {
	var tell func()
	c.mu.Lock()
	if t := c.byBranch[key]; t != nil {
		t.interval = time.Hour // the next interval is the longest
		if tell, t.proceeding = t.proceeding, nil; tell != nil {
			t.data, t.deadline = nil, time.Now().Add(patience)
		}
	}
	c.mu.Unlock()
	if tell != nil {
		tell()
	}
}

// end gives a transaction its outcome, and reports whether it was still waiting for one.
func (c *clientTransactions) end(key transactionKey, response *sipmsg.Message, err error) bool {
	c.mu.Lock()
	t := c.byBranch[key]
	if t != nil {
		t.timer.Stop()
		delete(c.byBranch, key)
		if delete(c.byConnection[t.flow], key); len(c.byConnection[t.flow]) == 0 {
			delete(c.byConnection, t.flow)
		}
	}
	c.mu.Unlock()
	if t != nil {
		t.done(response, err)
	}
	return t != nil
}

// connectionClosed fails the requests whose answers can no longer come.
func (s *Server) connectionClosed(flow transport.Flow) {
	s.pending.mu.Lock()
	keys := s.pending.byConnection[flow]
	delete(s.pending.byConnection, flow)
	s.pending.mu.Unlock()
	for key := range keys {
		s.pending.end(key, nil, transport.ErrGone)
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
