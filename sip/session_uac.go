package sip

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

const (
	// ringTimeout is how long an invitation may stay unanswered, in T1: a minute.
	ringTimeout = 120
	// maxQueued bounds the requests that wait for a slow peer. The oldest is dropped first.
	maxQueued   = 16
	maxAttempts = 8
	maxForks    = 8
)

// sessionRequest is a request that a Session sends, including its retries.
type sessionRequest struct {
	method   string
	headers  []Header
	parts    []Part
	accepted func() // may be nil
	attempts int
	lost     bool // the connection of an attempt has closed
	resent   bool // the next attempt repeats one that got no final response

	// These describe the current attempt.
	request               *outgoingRequest
	flow                  transport.Flow
	proceeding, cancelled bool
}

// Invitation is an INVITE that the server sends in its own name.
type Invitation struct {
	From    ident.URI
	To      Endpoint
	Contact Contact
	Headers []Header
	Parts   []Part // besides the offer
}

// Invite begins a session with a device. Within about a minute, the handler's Answered or Ended is
// called with the result.
func (s *Server) Invite(i Invitation, handler SessionHandler) *Session {
	c := &Session{
		server: s, handler: handler, contact: i.Contact, tag: randomToken() + s.cluster.suffix,
		invited: true, invitee: i.To, peer: i.To.Identity,
		callID: randomToken() + "@" + s.config.Domain, remote: "<" + string(i.To.Identity.URI) + ">",
		timer: sessionTimer{interval: defaultInterval},
	}
	c.local = "<" + string(i.From) + ">;tag=" + c.tag
	c.post(func() {
		paths, _ := s.pathsTo([]Endpoint{i.To})
		if len(paths) == 0 {
			c.drop("no device is registered")
			return
		}
		if err := s.sessions.add(c); err != nil {
			c.drop(err.Error())
			return
		}
		c.path = *paths[0]
		c.expiry.set(c, ringTimeout*s.config.t1, func() { c.end("the invitation was not answered") })
		asserted := Header{Name: "P-Asserted-Identity", Value: "<" + string(i.From) + ">"}
		c.start(&sessionRequest{method: "INVITE", headers: append([]Header{asserted}, i.Headers...), parts: i.Parts})
	})
	return c
}

// Reinvitation is a re-INVITE with the handler's offer.
type Reinvitation struct {
	Headers []Header
	Parts   []Part // besides the offer
	// Accepted, if set, is called on a 2xx, under the same rules as a method of the SessionHandler.
	Accepted func()
}

// Reinvite sends a re-INVITE. Like Info, it waits until the session is set up
// and earlier requests are done.
func (c *Session) Reinvite(i Reinvitation) {
	c.post(func() {
		c.enqueue(&sessionRequest{method: "INVITE", headers: i.Headers, parts: i.Parts, accepted: i.Accepted})
	})
}

// Info sends an INFO of a package (RFC 6086).
func (c *Session) Info(infoPackage string, part Part) {
	headers := []Header{
		{Name: "Info-Package", Value: infoPackage},
		{Name: "Content-Disposition", Value: "Info-Package"},
	}
	c.post(func() { c.enqueue(&sessionRequest{method: "INFO", headers: headers, parts: []Part{part}}) })
}

func (c *Session) enqueue(x *sessionRequest) {
	if !c.ended {
		c.queue = append(c.queue[max(0, len(c.queue)+1-maxQueued):], x)
	}
}

// request makes the dialog's next request.
func (c *Session) request(method string) *outgoingRequest {
	c.cseq++
	path := *c.server.registrar.livePath(c.peer, &c.path)
	return &outgoingRequest{method: method, path: &path, from: c.local, to: c.remote, callID: c.callID, cseq: c.cseq}
}

// start sends one attempt of the request.
func (c *Session) start(x *sessionRequest) {
	o := c.request(x.method)
	o.headers, o.parts, o.branch = x.headers, x.parts, c.server.newBranch()
	if x.resent && c.state == early && x.request.path.Target == o.path.Target {
		// It is the same transaction, so a proxy or a device that has the first copy does not ring twice.
		o.cseq, o.branch = x.request.cseq, x.request.branch
	}
	if x.method != "INFO" {
		o.contact = &c.contact
		o.headers = slices.Concat(o.headers, c.server.capabilities(), c.timer.requestHeaders(c.state == early))
	}
	x.request, x.proceeding, x.resent = o, false, false
	if x.method == "INVITE" {
		offer, err := c.handler.Offer(c.server.sessionPeerAt(o.path.Flow))
		if err != nil {
			c.failed(err.Error())
			return
		}
		o.parts = append([]Part{{Type: SDPType, Body: offer}}, o.parts...)
		o.proceeding = func() { c.post(func() { x.proceeding = true }) }
	}
	x.attempts++
	c.sending = x
	var flow transport.Flow
	o.sending = func(sent *outgoingRequest, on transport.Flow) {
		o, flow = sent, on
		c.post(func() { x.request, x.flow, x.proceeding, x.cancelled = sent, on, false, false })
	}
	c.server.send(o, func(response *sipmsg.Message, err error) {
		conclude := func() { c.onResponse(x, response, err) }
		if response != nil && o.method == "INVITE" {
			c.acknowledge(o, flow, response, conclude)
		} else {
			c.post(conclude)
		}
	})
}

// resend arranges another attempt of a request whose connection has closed. The attempts span about 13 s,
// in which the peer may connect again.
func (c *Session) resend(x *sessionRequest, err error) bool {
	x.lost = x.lost || errors.Is(err, errConnectionClosed) || errors.Is(err, transport.ErrCongested) ||
		c.state == early && errors.Is(err, transport.ErrGone)
	if !x.lost || errors.Is(err, errTimeout) || errors.Is(err, transport.ErrTooLarge) {
		return false
	}
	x.resent = true
	c.queue = slices.Insert(c.queue, 0, x)
	retries := backoff.Policy{First: c.server.config.t1 / 5, Max: 64 * c.server.config.t1}
	c.backoff.set(c, retries.Delay(x.attempts-1), func() {
		if c.state != early {
			return
		}
		if paths, _ := c.server.pathsTo([]Endpoint{c.invitee}); len(paths) > 0 {
			c.path = *paths[0]
		}
	})
	return true
}

// failed ends the session because a request of ours has failed.
func (c *Session) failed(cause string) {
	if c.state == early {
		c.drop(cause)
		return
	}
	c.End(cause)
}

// cancel withdraws the invitation, which must have had a provisional response (RFC 3261 9.1).
func (c *Session) cancel() {
	x := c.sending
	if !x.proceeding || x.cancelled {
		return
	}
	x.cancelled = true
	o := x.request.withSameBranch("CANCEL", x.request.to)
	o.headers = []Header{c.reason()}
	c.server.transmit(o, x.flow, func(*sipmsg.Message, error) {}) // only the INVITE's response matters
}

// withSameBranch makes a request with the branch and the CSeq number of an INVITE.
func (o *outgoingRequest) withSameBranch(method, to string) *outgoingRequest {
	return &outgoingRequest{
		method: method, path: o.path, from: o.from, to: to, callID: o.callID, cseq: o.cseq, branch: o.branch,
	}
}

// onResponse handles the result of one attempt.
func (c *Session) onResponse(x *sessionRequest, response *sipmsg.Message, err error) {
	c.sending = nil
	switch {
	case c.state > confirmed:
	case err != nil && !c.ended && x.attempts < maxAttempts && c.resend(x, err):
	case err != nil:
		c.failed(fmt.Sprintf("%s failed: %v", x.method, err))
	case response.Status < 300:
		c.accepted(x, response)
	case !c.ended && x.attempts < maxAttempts && c.retry(x, response):
	case response.Status == 481:
		c.drop("the peer does not know the session")
	case c.state == early, response.Status == 408: // RFC 3261 12.2.1.2
		c.failed(fmt.Sprintf("the peer answered %s with %d", x.method, response.Status))
	default: // the session goes on as it was
		c.server.config.Log.Info().
			Str("user", string(c.peer.URI)).Str("method", x.method).Int("status", response.Status).
			Msg("a request within a session was not taken")
	}
}

// retry arranges another attempt, if the response asks for one.
func (c *Session) retry(x *sessionRequest, response *sipmsg.Message) bool {
	var delay time.Duration
	switch t1, status := c.server.config.t1, response.Status; {
	case status == 422 && c.timer.raise(response):
	case c.state == early:
		return false
	case status == 491 && c.invited: // RFC 3261 14.1: the owner of the Call-ID waits longer
		delay = 21*t1/5 + rand.N(19*t1/5)
	case status == 491:
		delay = rand.N(4 * t1)
	case status == 500 && response.Count("Retry-After") > 0:
		delay = min(retryAfter(response), 20*t1)
	case x.method == "UPDATE" && (status == 405 || status == 501):
		x.method, c.allowsUpdate = "INVITE", false
	default:
		return false
	}
	c.queue = slices.Insert(c.queue, 0, x)
	c.backoff.set(c, delay, func() {})
	return true
}

// accepted handles a 2xx.
func (c *Session) accepted(x *sessionRequest, response *sipmsg.Message) {
	if x.method == "INFO" {
		return
	}
	if x.accepted != nil && !c.ended {
		x.accepted()
	}
	path, err := pathAfter(x.request.path, response, c.state == early)
	if c.path = *path; c.state == early {
		c.state, c.remote, c.remoteTag = confirmed, response.Get("To"), tagOf(response.Get("To"))
		c.allowsUpdate = slices.Contains(response.List("Allow"), "UPDATE")
		// A large INVITE may have gone by TCP to a peer that goes on with UDP.
		c.origins = []string{originOf(x.flow, nil), originOf(path.Flow, nil)}
	}
	parts, bodyErr := response.Parts()
	if err := errors.Join(response.Defect, err, bodyErr); err != nil {
		c.end("the 2xx is not usable: " + err.Error())
		return
	}
	if c.restartTimer(c.timer.afterResponse(response)); x.method == "INVITE" {
		c.applyAnswer(parts)
	}
}

func tagOf(address string) string {
	_, params := sipmsg.CutParams(address)
	return params.Get("tag")
}

// pathAfter returns a dialog's path after a 2xx, or the old path and an error. The flow does not change,
// so only a trusted peer can still direct us to other hosts.
func pathAfter(old *transport.Path, response *sipmsg.Message, first bool) (*transport.Path, error) {
	path := *old
	if first { // RFC 3261 12.1.2
		path.Routes = response.List("Record-Route")
		slices.Reverse(path.Routes)
		path.Relayed = old.Relayed || len(old.Routes)+len(path.Routes) > 0
	}
	contact := sipmsg.Address{URI: old.Target}
	if contacts := response.List("Contact"); len(contacts) > 0 {
		var err error
		if contact, err = sipmsg.ParseAddress(contacts[0]); err == nil {
			_, err = sipmsg.ParseTarget(contact.URI)
		}
		if err != nil {
			return old, fmt.Errorf("the Contact header: %w", err)
		}
	}
	if err := checkRoute(contact, "Record-Route", path.Routes); err != nil {
		return old, err
	}
	path.Target = contact.URI
	return &path, nil
}

// acknowledgeFailure sends the ACK that is part of the INVITE's transaction (RFC 3261 17.1.1.3).
func (s *Server) acknowledgeFailure(invite *outgoingRequest, flow transport.Flow, response *sipmsg.Message) {
	_ = s.transport.Send(flow, s.encode(invite.withSameBranch("ACK", response.Get("To")), flow, invite.branch))
}

// acknowledge sends the ACK for the final response to an INVITE, and for each later one (RFC 3261
// 13.2.2.4, 17.1.1.3). If several devices accept a forked INVITE, the first is kept and the others get a
// BYE. The first ACK is sent after conclude, so a request that the peer sends in reaction finds the
// session updated.
func (c *Session) acknowledge(invite *outgoingRequest, flow transport.Flow, final *sipmsg.Message, conclude func()) {
	s, first := c.server, tagOf(invite.to) == ""
	acks := map[string]*outgoingRequest{} // by the peer's tag; only the event loop uses it
	sendAck := func(response *sipmsg.Message) {
		to := response.Get("To")
		if response.Status >= 300 {
			s.acknowledgeFailure(invite, flow, response)
			return
		}
		ack, repeated := acks[tagOf(to)]
		if !repeated {
			if len(acks) == maxForks {
				return
			}
			ack = invite.withSameBranch("ACK", to)
			ack.path, _ = pathAfter(invite.path, response, first)
			ack.branch, acks[tagOf(to)] = s.newBranch(), ack
		}
		s.locate(s.ctx, ack, transport.Attempt{Size: ack.size()}, func(found transport.Destination, err error) {
			if err != nil {
				return // the peer gives up by itself
			}
			flow := found.Flow
			_ = s.transport.Send(flow, s.encode(ack, flow, ack.branch))
			if first && !repeated && response != final {
				bye := &outgoingRequest{
					method: "BYE", path: ack.path, from: ack.from, to: to, callID: ack.callID, cseq: ack.cseq + 1,
				}
				s.transmit(bye, flow, func(*sipmsg.Message, error) {})
			}
		})
	}
	c.post(func() {
		defer sendAck(final)
		conclude()
	})
	s.sessions.completed.Add(clientTransactionKey{branch: invite.branch}, func(response *sipmsg.Message) {
		c.postUnlessBusy(func() { sendAck(response) })
	})
}
