package sip

import (
	"slices"
	"sync"
	"time"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// maxSessions bounds the sessions and, separately, the INVITE server transactions.
const maxSessions = 1 << 16

// sessionMethods are the requests that a Session serves.
var sessionMethods = []string{"INVITE", "UPDATE", "INFO", "BYE"}

// sessions holds every Session, and the INVITE transactions of both directions.
type sessions struct {
	// completed handles further final responses to an INVITE that we sent (timers D and M).
	completed *ttl.Map[clientTransactionKey, func(*sipmsg.Message)]

	mu      sync.Mutex
	byTag   map[string]*Session // by our tag, which is unique
	invites map[inviteKey]*serverInvite
	emptied chan struct{} // made at close, and closed when no session is left
}

func (t *sessions) init(t1 time.Duration) {
	t.completed = ttl.NewMap[clientTransactionKey, func(*sipmsg.Message)](64*t1, maxClientTransactions)
	t.byTag, t.invites = map[string]*Session{}, map[inviteKey]*serverInvite{}
}

// HandleInvite serves the INVITEs that begin a session. To accept one, the
// handler calls Request.Session before it returns, and answers then or later.
func (s *Server) HandleInvite(h Handler) {
	s.routes[route{method: "INVITE"}] = func(r *Request) error {
		path, err := firstPath(r)
		if err != nil {
			return err
		}
		timer, err := negotiateTimer(r)
		if err != nil {
			return err
		}
		if begun, err := s.sessions.begin(r); !begun {
			return err
		}
		path.Secure = r.secure()
		r.invite.path, r.invite.sessionTimer = path, timer
		return h(r)
	}
}

func (s *Server) servesInvites() bool { return s.routes[route{method: "INVITE"}] != nil }

// forSession reports whether only a Session can serve the request.
func (s *Server) forSession(r *Request) bool {
	return slices.Contains(sessionMethods, r.msg.Method) && s.servesInvites() &&
		(r.to.Params.Has("tag") || s.routes[route{method: r.msg.Method}] == nil)
}

// inviteKey is what an INVITE shares with its CANCEL and with either kind of ACK.
type inviteKey struct {
	callID, fromTag string
	cseq            uint32
}

func inviteKeyOf(r *Request) inviteKey { return inviteKey{r.callID, r.from.Params.Get("tag"), r.cseq} }

// serverInvite is an INVITE server transaction (RFC 3261 17.2.1, RFC 6026). It
// lasts until its final response is acknowledged, or timer H.
//
// Only an authenticated INVITE gets one. Any other is refused once, so that a
// forged source address gets no retransmissions (RFC 3261 26.3.2.4).
type serverInvite struct {
	request *Request
	// These are for an INVITE that begins a session.
	path         transport.Path
	sessionTimer sessionTimer

	// These are guarded by sessions.mu.
	session *Session
	timer   *time.Timer // nil until the final response
}

// begin starts the transaction of an INVITE, unless it has one already.
func (t *sessions) begin(r *Request) (begun bool, err error) {
	r.tag() // from now on several goroutines may answer
	t.mu.Lock()
	defer t.mu.Unlock()
	switch other := t.invites[inviteKeyOf(r)]; {
	case other != nil && other.sameHop(r):
		return false, nil
	case other != nil:
		return false, Refuse(482, "this INVITE has already come by another way") // RFC 3261 8.2.2.2
	case len(t.invites) >= maxSessions:
		return false, Refuse(503, "%d INVITEs are in progress, which is the limit", maxSessions)
	}
	r.invite = &serverInvite{request: r}
	t.invites[inviteKeyOf(r)] = r.invite
	// Always send 100 Trying, not only when the answer is slow: SIPp scenarios expect a fixed sequence.
	r.trying()
	return true, nil
}

// sameHop reports whether a request belongs to the transaction (RFC 3261 17.2.3).
func (v *serverInvite) sameHop(r *Request) bool {
	own := v.request
	return r.flow.Remote.Addr() == own.flow.Remote.Addr() && r.via.SentBy == own.via.SentBy &&
		r.via.Params.Get("branch") == own.via.Params.Get("branch")
}

func (v *serverInvite) attach(c *Session) {
	t := &c.server.sessions
	t.mu.Lock()
	defer t.mu.Unlock()
	v.session = c
}

// answer is called just before the final response is sent, and retransmits it until the ACK. A 2xx is
// retransmitted on any transport, since a later hop may use UDP.
func (v *serverInvite) answer(status int, data []byte) {
	r := v.request
	t, t1 := &r.server.sessions, r.server.config.t1
	interval, deadline := t1, time.Now().Add(64*t1)
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := v.session; c != nil {
		c.post(func() { c.inviteAnswered(r, status) })
	}
	v.timer = time.AfterFunc(interval, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		switch left := time.Until(deadline); {
		case t.invites[inviteKeyOf(r)] != v:
		case left <= 0:
			t.finish(v, nil)
		default:
			if status < 300 || r.flow.Protocol == transport.UDP {
				r.send(data)
			}
			interval = min(2*interval, 8*t1) // timer G
			v.timer.Reset(min(interval, left))
		}
	})
}

// finish ends a transaction, with its ACK or with nil after timer H. t.mu is held.
func (t *sessions) finish(v *serverInvite, ack *Request) {
	v.timer.Stop()
	delete(t.invites, inviteKeyOf(v.request))
	if c := v.session; c != nil {
		c.post(func() { c.acknowledged(v.request, ack) })
	}
}

// acknowledge handles an ACK. Our tag in it proves that its sender received the response.
func (t *sessions) acknowledge(ack *Request) {
	if ack.check() != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	v := t.invites[inviteKeyOf(ack)]
	if v != nil && v.timer != nil && (v.sameHop(ack) || ack.to.Params.Get("tag") == v.request.dialogTag()) {
		t.finish(v, ack)
	}
}

// dialogTag is our tag in the responses to an INVITE.
func (r *Request) dialogTag() string {
	if tag, ok := r.to.Params.Lookup("tag"); ok {
		return tag
	}
	return r.localTag
}

// cancel serves a CANCEL (RFC 3261 9.2), which cannot be challenged.
func (t *sessions) cancel(r *Request) error {
	t.mu.Lock()
	v := t.invites[inviteKeyOf(r)]
	t.mu.Unlock()
	if v == nil || !v.sameHop(r) {
		return Refuse(481, "there is no INVITE to cancel")
	}
	r.localTag = v.request.dialogTag()
	r.Respond(Response{Status: 200})
	v.request.Respond(Refuse(487, "the caller cancelled").response(r.server.config.Domain))
	return nil
}

func (t *sessions) add(c *Session) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.emptied != nil:
		return errShuttingDown
	case len(t.byTag) >= maxSessions:
		return errOverloaded
	}
	t.byTag[c.tag] = c
	return nil
}

func (t *sessions) remove(c *Session) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byTag[c.tag] != c {
		return
	}
	if delete(t.byTag, c.tag); t.emptied != nil && len(t.byTag) == 0 {
		close(t.emptied)
	}
}

// serve passes a request to its session's event loop and waits for the result, so that the order and the
// limits of the sender's queue still apply. The loop never waits for a peer.
func (t *sessions) serve(r *Request) error {
	t.mu.Lock()
	c := t.byTag[r.to.Params.Get("tag")]
	t.mu.Unlock()
	if c == nil {
		return noSession()
	}
	err, done := errFault, make(chan struct{})
	c.post(func() {
		defer close(done)
		err = c.serve(r)
	})
	<-done
	return err
}

func noSession() *Refusal { return Refuse(481, "there is no such session: it may have ended") }

// close ends every session, and waits up to timeout for the peers to confirm that.
func (t *sessions) close(timeout time.Duration) {
	t.mu.Lock()
	t.emptied = make(chan struct{})
	waiting := len(t.byTag) > 0
	for _, c := range t.byTag {
		c.post(c.shutDown)
	}
	t.mu.Unlock()
	if waiting {
		select {
		case <-t.emptied:
		case <-time.After(timeout):
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	clear(t.invites) // which stops their timers at the next tick
}
