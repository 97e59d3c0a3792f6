package sip

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
	"mcxd/internal/store"
)

// outgoingRequest is a request that we send.
type outgoingRequest struct {
	method           string
	path             *transport.Path
	configuredHop    *transport.Path // set if it goes to a configured peer
	from, to, callID string
	cseq             uint32
	contact          *Contact // our Contact, or nil for none
	headers          []Header
	parts            []Part

	owner      store.NodeID // if set, it is sent only while this node holds that lease
	branch     string       // "" for a new one
	proceeding func()       // for an INVITE: called at its first provisional response

	// sending, if set, is called before each attempt, with the request as it is then sent.
	sending func(*outgoingRequest, transport.Flow)
	// postpone, if set, makes the request a paced one. It is called in place of the responseFunc when the
	// peer has yet to read too much, and should have the request sent again at its turn.
	postpone func(flow transport.Flow, size int)
	turn     transport.Flow // the flow on which its turn has come
}

var errUnsent = errors.New("the datagram could not be sent")

// responseFunc receives a request's final response, or the reason that there is none. It is called once,
// unless the server closes first, and must not block.
type responseFunc func(*sipmsg.Message, error)

// size estimates the request's length before its transport is known.
func (o *outgoingRequest) size() int {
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

// routing returns the Request-URI and the Route headers (RFC 3261 12.2.1.1).
func (o *outgoingRequest) routing() (uri string, routes []string) {
	uri = sipmsg.WithoutHeaders(o.path.Target)
	if routes = o.path.Routes; len(routes) == 0 {
		return uri, nil
	}
	first, _ := sipmsg.ParseAddress(routes[0])
	if target, err := sipmsg.ParseTarget(first.URI); err == nil && !target.Loose {
		return first.URI, append(slices.Clone(routes[1:]), "<"+uri+">")
	}
	return uri, routes
}

// secure reports whether the request's Contact must be a sips: URI (RFC 3261 8.1.1.8, 12.2.1.1).
func (o *outgoingRequest) secure() bool {
	return o.path.Secure || isSIPS(o.path.Target) || len(o.path.Routes) > 0 && hasSIPS(o.path.Routes[0])
}

func (s *Server) encode(o *outgoingRequest, flow transport.Flow, branch string) []byte {
	uri, routes := o.routing()
	via := "SIP/2.0/" + flow.Protocol.String() + " " + s.transport.Local(flow) + ";branch=" + branch
	headers := append(make([]Header, 0, 16), // the constant capacity keeps it on the stack
		Header{Name: "Via", Value: via},
		Header{Name: "Max-Forwards", Value: "70"})
	for _, route := range routes {
		headers = append(headers, Header{Name: "Route", Value: route})
	}
	headers = append(headers,
		Header{Name: "From", Value: o.from}, Header{Name: "To", Value: o.to}, Header{Name: "Call-ID", Value: o.callID},
		Header{Name: "CSeq", Value: strconv.FormatUint(uint64(o.cseq), 10) + " " + o.method})
	if o.contact != nil {
		// Use the peer's own protocol, so that one large request does not move its dialog to TCP.
		towards := o.path.Flow
		if o.configuredHop != nil {
			towards = transport.Flow{Protocol: o.configuredHop.Flow.Protocol, Remote: flow.Remote}
		}
		headers = append(headers, s.ownContact(towards, o.secure(), *o.contact))
	}
	m := sipmsg.Message{Method: o.method, URI: uri, Headers: append(headers, o.headers...)}
	return m.BytesWith(o.parts)
}

func (s *Server) newBranch() string {
	branch := strconv.AppendUint(append(make([]byte, 0, 32), "z9hG4bK"...), rand.Uint64(), 36)
	return string(append(branch, s.cluster.suffix...))
}

// transmit starts a client transaction on a flow.
func (s *Server) transmit(o *outgoingRequest, flow transport.Flow, done responseFunc) {
	t := &clientTransaction{
		key: clientTransactionKey{o.branch, o.method == "CANCEL"}, flow: flow, done: done,
		invite: o.method == "INVITE", proceeding: o.proceeding, owner: o.owner,
	}
	if t.key.branch == "" {
		t.key.branch = s.newBranch()
	}
	data := s.encode(o, flow, t.key.branch)
	if s.clientTransactions.leaseLost(t) {
		done(nil, errNotOwner)
		return
	}
	s.clientTransactions.add(t, data, time.Now())
	if err := s.transport.Send(flow, data); err != nil {
		s.clientTransactions.end(t.key, nil, err)
	}
}

// onUnsent fails the transaction of a datagram that the operating system refused to send (RFC 3261 17.1.4).
func (s *Server) onUnsent(data []byte, err error) {
	s.config.Log.Debug().Err(err).Msg("a datagram could not be sent")
	if m := sipmsg.Parse(data); m != nil && m.Status == 0 {
		// On another goroutine, since the callback may call Send.
		s.spawn(func() { s.clientTransactions.end(clientKeyOf(m), nil, fmt.Errorf("%w: %w", errUnsent, err)) })
	}
}

// receiveResponse passes a response to its transaction.
func (s *Server) receiveResponse(response *sipmsg.Message) {
	key := clientKeyOf(response)
	if response.Status < 200 {
		s.clientTransactions.onProvisional(key, (ringTimeout+64)*s.config.t1)
	} else if !s.clientTransactions.end(key, response, nil) {
		if repeated, ok := s.sessions.completed.Get(key); ok {
			repeated(response)
		}
	}
}
