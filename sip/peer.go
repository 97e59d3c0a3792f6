package sip

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

var errClosed = errors.New("the server has closed")

// Remote returns the configured server that sent the request, or nil if a user did.
func (r *Request) Remote() *peering.Peer { return r.server.peerOf(r.sender) }

func (s *Server) peerOf(id Identity) *peering.Peer {
	if !id.Server {
		return nil
	}
	return s.config.Peers.Named(id.URI)
}

// claimedPeer returns the configured peer that a request claims to come from, or nil.
func (s *Server) claimedPeer(r *Request) (*peering.Peer, ident.URI) {
	if len(s.config.Peers.All()) == 0 {
		return nil, ""
	}
	claim := r.Header("From")
	if asserted := r.List("P-Asserted-Identity"); len(asserted) > 0 {
		claim = asserted[0]
	}
	address, _ := sipmsg.ParseAddress(claim)
	uri, err := ident.ParseURI(address.URI)
	if err != nil {
		return nil, ""
	}
	return s.config.Peers.Named(uri), uri
}

func (s *Server) proofOf(r *Request) peering.Proof {
	proof := peering.ProofOf(r.flow.Remote.Addr(), s.transport.Handshake(r.flow))
	if r.forwarded != nil {
		proof.Certificate = r.forwarded.certificate()
	}
	return proof
}

// authenticatePeer reports whether the request comes from a configured peer. It refuses anyone else who
// claims a peer's PSI. A partner's user who sends to us directly is authenticated like any other user.
func (s *Server) authenticatePeer(r *Request) (bool, error) {
	switch peer, uri := s.claimedPeer(r); {
	case peer == nil:
	case peer.Admits(s.proofOf(r)):
		r.sender = Identity{URI: ident.URI(strings.Clone(string(uri))), Server: true}
		h := s.nextHops.to(peer, uri)
		h.link.NoteRequest()
		h.markUp()
		return true, nil
	case peer.HasPSI(uri):
		return false, &Refusal{Status: 403, Rule: "peer", Cause: peer.Demand()}
	}
	return false, nil
}

// Outbound is a request to a configured server. It goes to that server's next
// hop, whatever its URIs say.
type Outbound struct {
	To *peering.Peer
	// URI is the peer's PSI, and From our own, which is also asserted.
	URI, From ident.URI
	Headers   []Header
	Parts     []Part
}

func (s *Server) requestToPeer(method string, o Outbound) *outgoingRequest {
	return &outgoingRequest{
		method: method, path: &transport.Path{Target: string(o.URI)}, configuredHop: s.nextHops.to(o.To, o.URI).path,
		cseq: 1, callID: randomToken() + "@" + s.config.Domain, branch: s.newBranch(),
		from: "<" + string(o.From) + ">;tag=" + randomToken() + s.cluster.suffix, to: "<" + string(o.URI) + ">",
		headers: append([]Header{{Name: "P-Asserted-Identity", Value: "<" + string(o.From) + ">"}}, o.Headers...),
		parts:   o.Parts,
	}
}

// Ask sends a request such as PUBLISH or MESSAGE, and waits for its final
// response, with all its headers and bodies. After an error the peer may or may
// not have acted on it. During the peer's Retry-After it waits or fails, unless the
// request is an emergency. Do not call it in a transaction.
func (s *Server) Ask(ctx context.Context, method string, o Outbound) (Response, error) {
	h := s.nextHops.to(o.To, o.URI)
	if h.link.RetryAfter() > 0 && !s.isEmergency(o) {
		if err := h.link.Await(ctx); err != nil {
			return Response{}, fmt.Errorf("%s: %w", o.To, err)
		}
	}
	m, err := s.exchange(ctx, s.requestToPeer(method, o))
	if !errors.Is(ctx.Err(), context.Canceled) {
		h.note(method, m, err)
	}
	if err != nil {
		return Response{}, fmt.Errorf("%s: %w", o.To, err)
	}
	return wholeResponse(m), nil
}

func (s *Server) isEmergency(o Outbound) bool {
	m := sipmsg.Message{Headers: o.Headers}
	for _, part := range o.Parts {
		m.Body += part.Body
	}
	return s.priorityOf(&m) == emergency
}

func wholeResponse(m *sipmsg.Message) Response {
	parts, _ := m.Parts() // the status is useful even if the body is malformed
	return Response{Status: m.Status, Headers: m.Headers, Parts: parts}
}

func pathOf(hop peering.Hop) *transport.Path {
	target := hop.Target()
	protocol := map[string]transport.Protocol{"tcp": transport.TCP, "tls": transport.TLS}[target.Transport]
	return &transport.Path{
		Flow:   transport.Flow{Protocol: protocol, Remote: netip.AddrPortFrom(target.Addr(), target.Port)},
		Target: string(hop), Configured: true,
	}
}
