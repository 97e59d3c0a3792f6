package sip

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"strconv"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// SDPType is the media type of a session description.
const SDPType = "application/sdp"

// SessionPeer is the remote end of a Session, as the signalling shows it. It is not a configured peer.
type SessionPeer struct {
	// Addr is where its messages come from, and Local the address by which it reaches us.
	Addr, Local netip.Addr
	// Trusted says that its SDP may name other hosts, as an IMS core does for its users' media.
	Trusted bool
}

func (s *Server) sessionPeerAt(flow transport.Flow) SessionPeer {
	return SessionPeer{Addr: flow.Remote.Addr(), Local: s.transport.LocalAddr(flow), Trusted: s.transport.Trusts(flow)}
}

// Peer returns where the request came from.
func (r *Request) Peer() SessionPeer { return r.server.sessionPeerAt(r.flow) }

// SessionHandler is the application's side of a Session. Its methods are called one at a time, and never
// from within a call that the application makes. They may use the store, but must not wait for a peer.
type SessionHandler interface {
	// Offer returns our session description, for an INVITE that we send.
	Offer(SessionPeer) (string, error)
	// Answered receives the answer to our offer, from a 2xx or an ACK. For an Invitation, the first call
	// means that it was accepted. An error ends the session.
	Answered(sdp string, from SessionPeer) error
	// Serve handles an authenticated re-INVITE, UPDATE or INFO, and responds before it returns. A 2xx
	// carries the answer to the request's offer, or an offer if the request is an INVITE without one.
	Serve(*Request) error
	// Ended is called once, and last, whoever ended the session.
	Ended(cause string)
}

// dialogState is the state of a Session's dialog.
type dialogState uint8

const (
	early       dialogState = iota // until the first INVITE has a final response
	confirmed                      // until either side sends BYE
	terminating                    // until our BYE is answered
	terminated
)

// Session is the dialog of an INVITE (RFC 3261 12 to 15). Its methods do not
// block, and may be called from anywhere at any time.
type Session struct {
	server  *Server
	handler SessionHandler
	contact Contact
	tag     string
	events  eventQueue

	// Only the session's event loop uses the remaining fields.
	state                 dialogState
	peer                  Identity
	callID, local, remote string // the last two as From and To of our requests
	remoteTag             string
	path                  transport.Path
	origins               []string // sources whose requests are accepted as the peer's
	cseq, remoteCSeq      uint32
	allowsUpdate          bool

	first   *Request        // the peer's INVITE that began it, while it is early
	invited bool            // we began it
	invitee Endpoint        // if so, the device that we invited
	unacked *Request        // an INVITE whose 2xx waits for the ACK
	sending *sessionRequest // our request that waits for its response
	queue   []*sessionRequest

	timer                    sessionTimer
	refresh, expiry, backoff loopTimer

	ended, shuttingDown bool
	cause               string
}

// Session makes the session of an INVITE that is not yet answered. A 2xx
// confirms it; any other response, or a CANCEL, ends it.
func (r *Request) Session(contact Contact, handler SessionHandler) *Session {
	s, v := r.server, r.invite
	c := &Session{
		server: s, handler: handler, contact: contact, tag: r.tag(), first: r, peer: r.sender,
		callID: r.callID, local: r.Header("To") + ";tag=" + r.tag(),
		remote: r.Header("From"), remoteTag: r.from.Params.Get("tag"),
		path: v.path, origins: []string{r.origin()}, remoteCSeq: r.cseq, timer: v.sessionTimer,
		allowsUpdate: slices.Contains(r.List("Allow"), "UPDATE"),
	}
	r.successHeaders = append(recordRoutes(&c.path), c.successHeaders(r, c.timer)...)
	v.attach(c)
	if err := s.sessions.add(c); err != nil {
		// If only the calls are full, Retry-After would stop a proxy's other requests too (RFC 3261 21.5.4).
		refusal := Refuse(503, "%v", err)
		if errors.Is(err, errShuttingDown) {
			refusal = refusal.With("Retry-After", "5")
		}
		r.Fail(refusal)
	}
	return c
}

// successHeaders returns the headers of a 2xx to an INVITE or UPDATE.
func (c *Session) successHeaders(r *Request, timer sessionTimer) []Header {
	contact := c.server.ownContact(r.flow, c.path.Secure || r.secure(), c.contact)
	return slices.Concat([]Header{contact}, c.server.capabilities(), timer.responseHeaders(r))
}

func (s *Server) capabilities() []Header {
	return []Header{{Name: "Allow", Value: s.methods()}, {Name: "Supported", Value: "timer"}}
}

// End ends the session as its state requires: by BYE, by CANCEL, or by a 480 to its INVITE. The cause
// goes to the peer in a Reason or Warning header.
func (c *Session) End(cause string) { c.post(func() { c.end(cause) }) }

// end marks the session ended and notifies the handler. advance then sends the BYE, CANCEL or 480.
func (c *Session) end(cause string) {
	if c.ended {
		return
	}
	c.ended, c.cause, c.queue = true, cause, nil
	c.refresh.stop()
	c.expiry.stop()
	c.backoff.stop()
	c.handler.Ended(cause)
}

// drop ends a session without sending anything more to the peer.
func (c *Session) drop(cause string) {
	c.state = terminated
	c.server.sessions.remove(c)
	c.end(cause)
}

func (c *Session) shutDown() {
	c.shuttingDown = true
	c.end(errShuttingDown.Error())
}

// advance sends what is due, if the state allows it.
func (c *Session) advance() {
	switch {
	case c.state > confirmed:
	case c.ended && c.state == confirmed:
		if c.unacked == nil || c.shuttingDown { // RFC 3261 15
			c.bye(0)
		}
	case c.ended && c.first != nil:
		if !c.first.answered.Load() {
			c.first.Fail(Refuse(480, "%s", c.cause))
		}
	case c.ended && c.sending == nil:
		c.drop(c.cause)
	case c.ended:
		c.cancel()
	case len(c.queue) > 0 && c.first == nil && c.unacked == nil && c.sending == nil && !c.backoff.running():
		next := c.queue[0]
		c.queue = c.queue[1:]
		c.start(next)
	}
}

func (c *Session) reason() Header {
	return Header{Name: "Reason", Value: "SIP;text=" + sipmsg.Quote(c.cause[:min(len(c.cause), maxWarning)])}
}

// bye sends a BYE. lost counts the earlier ones whose connection closed.
func (c *Session) bye(lost int) {
	c.state = terminating
	o := c.request("BYE")
	o.headers = []Header{c.reason()}
	c.server.send(o, func(_ *sipmsg.Message, err error) {
		c.post(func() {
			if errors.Is(err, errConnectionClosed) && lost == 0 && c.state == terminating {
				c.bye(lost + 1)
			} else {
				c.drop(c.cause)
			}
		})
	})
}

// inviteAnswered runs after our final response to an INVITE from the peer.
func (c *Session) inviteAnswered(r *Request, status int) {
	if r != c.first {
		return // a re-INVITE, which modify has handled
	}
	c.first = nil
	switch {
	case status == 487:
		c.drop("the caller cancelled")
	case status >= 300:
		c.drop("the call was refused with " + strconv.Itoa(status))
	default:
		c.state, c.unacked = confirmed, r
		c.restartTimer(c.timer)
	}
}

// acknowledged handles the ACK for an INVITE. ack is nil if none arrived in time.
func (c *Session) acknowledged(invite, ack *Request) {
	if c.unacked != invite {
		return
	}
	c.unacked = nil
	if ack == nil {
		c.end("no ACK came for the 200") // RFC 3261 13.3.1.4
	} else if !invite.hasOffer() {
		c.applyAnswer(ack.parts)
	}
}

func (r *Request) hasOffer() bool {
	_, ok := r.Part(SDPType)
	return ok
}

func (c *Session) applyAnswer(parts []Part) {
	at := slices.IndexFunc(parts, func(p Part) bool { return p.Type == SDPType })
	if at < 0 {
		c.end("the offer got no SDP answer")
	} else if !c.ended {
		if err := c.handler.Answered(parts[at].Body, c.server.sessionPeerAt(c.path.Flow)); err != nil {
			c.end(err.Error())
		}
	}
}

// serve handles a request within the dialog (RFC 3261 12.2.2).
func (c *Session) serve(r *Request) error {
	switch {
	case r.callID != c.callID || c.state == terminated:
		return noSession()
	case c.state == early: // it has overtaken the 2xx
		return Refuse(500, "the session is not yet set up").With("Retry-After", "1")
	case r.from.Params.Get("tag") != c.remoteTag:
		return noSession()
	}
	if err := c.server.authenticateInDialog(r, c.peer, &c.path, c.origins...); err != nil {
		return err
	}
	if r.cseq < c.remoteCSeq {
		return Refuse(500, "CSeq %d is older than the %d of this dialog", r.cseq, c.remoteCSeq)
	}
	c.remoteCSeq = r.cseq
	switch method := r.msg.Method; {
	case method == "BYE":
		r.Respond(Response{Status: 200})
		c.drop("the peer hung up")
		return nil
	case c.ended:
		return noSession()
	case method == "INFO":
		return c.handler.Serve(r)
	}
	return c.modify(r)
}

// modify serves a re-INVITE (RFC 3261 14.2) or an UPDATE (RFC 3311 5.2). Either
// refreshes the target and the session timer, but only if it is accepted.
func (c *Session) modify(r *Request) error {
	isInvite := r.msg.Method == "INVITE"
	offering := c.sending != nil && c.sending.method == "INVITE" || c.unacked != nil && !c.unacked.hasOffer()
	if isInvite {
		if begun, err := c.server.sessions.begin(r); !begun {
			return err
		}
		r.invite.attach(c)
	}
	if offering && (isInvite || r.hasOffer()) {
		refusal := Refuse(491, "an offer of the server's is waiting for its answer")
		refusal.routine = true
		return refusal
	}
	path, pathErr := refreshedPath(r, c.path)
	timer, timerErr := negotiateTimer(r)
	if err := cmp.Or(pathErr, timerErr); err != nil {
		return err
	}
	r.successHeaders = c.successHeaders(r, timer)
	if err := c.handler.Serve(r); err != nil || r.status.Load()/100 != 2 {
		return err
	}
	path.Secure = c.path.Secure
	c.path, c.origins = path, []string{r.origin()}
	if c.restartTimer(timer); isInvite {
		c.unacked = r
	}
	return nil
}
