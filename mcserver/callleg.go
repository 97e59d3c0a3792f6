package mcserver

import (
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/media"
	"mcxd/internal/store"
	"mcxd/sip"
)

// stage is how far a leg has come.
type stage uint8

const (
	reserved  stage = iota // until its transaction has committed
	waiting                // an originator, until others have answered
	invited                // until the client answers
	connected              // until either side ends it
	left
)

// leg is one client's part in a call. It is the sip.Party of its session.
type leg struct {
	participant
	call        *call
	stage       stage
	session     *sip.Session // nil while it is reserved
	receiveOnly bool
	// right is the action that let it in. One that was invited has none.
	right policy.Action
	// media is opened with the seat for a caller, and with the offer for an
	// invitee. Once there is a session, that closes it.
	media *media.Leg

	// knows is the group's state as the client has been told it, or will be by the
	// last of the tellings so far. Until that is accepted, it may hold any of the
	// beliefs. While asking, a request of its own may be changing the state.
	knows    policy.EmergencyState
	beliefs  beliefs
	tellings uint32
	asking   bool

	// These are a caller's, until it is answered.
	invite  *sip.Request
	offer   *media.Terms  // nil if the INVITE has none
	partial *sipbody.Info // the real indicators, if it is granted in part
	joined  bool          // the call was there before it
}

func (l *leg) connected() bool { return l.stage == connected }

// ringing holds for an invitation that is not yet accepted, or not yet sent.
func (l *leg) ringing() bool { return l.stage == invited || l.stage == reserved && l.invite == nil }

func (l *leg) connect() {
	l.stage = connected
	l.call.doubt(l.call.topic())
	l.call.server.wake(rosterTopic(l.call.svc, l.call.id))
}

// Offer is part of sip.Party.
func (l *leg) Offer(to sip.Peer) (string, error) {
	if l.media == nil {
		streams, err := l.call.media.Join(true)
		if err != nil {
			return "", err
		}
		l.call.mu.Lock()
		l.media = streams
		streams.SetReceiveOnly(l.receiveOnly)
		l.call.mu.Unlock()
	}
	return l.media.Offer(media.Peer(to)), nil
}

// Answered is part of sip.Party.
func (l *leg) Answered(sdp string, from sip.Peer) error {
	if err := l.media.Accept(sdp, media.Peer(from)); err != nil {
		return err
	}
	c := l.call
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.stage == invited {
		l.connect()
		c.settle()
	}
	return nil
}

// Ended is part of sip.Party.
func (l *leg) Ended(cause string) {
	l.call.mu.Lock()
	l.call.leave(l, cause)
	l.call.mu.Unlock()
	if l.media != nil {
		l.media.Close()
	}
	l.call.catchUp(l)
}

// Serve is part of sip.Party. It takes a change of media, of the group's
// emergency or imminent peril state (TS 24.379 10.1.1.4.7, 10.1.1.4.8), or of neither.
func (l *leg) Serve(r *sip.Request) error {
	if r.Method() == "INFO" {
		return serveInfo(r)
	}
	c := l.call
	q, err := c.server.readAs(r, c.svc)
	if err != nil {
		return err
	}
	description, err := offerIn(r)
	if err != nil {
		return err
	}
	var offer *media.Terms
	if description != nil {
		if offer, err = c.media.Fit(description, media.Peer(r.Peer())); err != nil {
			return unfitMedia(l.user, c.group, err)
		}
	}
	if indicates(q.info) {
		return l.changeState(q, offer)
	}
	r.Respond(sip.Response{Status: 200, Parts: l.describe(r, offer)})
	return nil
}

// serveInfo takes only the empty INFO by which some clients probe a dialog (RFC 6086 4.2.2).
func serveInfo(r *sip.Request) error {
	switch {
	case r.Header("Info-Package") != "":
		return sip.Refuse(469, "no Info Package is taken in a group call").With("Recv-Info", "")
	case len(r.Parts()) > 0:
		return sip.Refuse(415, "an INFO in a group call can have no body").With("Accept", "")
	}
	r.Respond(sip.Response{Status: 200})
	return nil
}

// describe gives the SDP for a 200: the answer, or an offer to an INVITE without one.
func (l *leg) describe(r *sip.Request, offer *media.Terms) []sip.Part {
	switch {
	case offer != nil:
		return []sip.Part{{Type: sip.SDPType, Body: l.media.Answer(offer)}}
	case r.Method() == "INVITE":
		return []sip.Part{{Type: sip.SDPType, Body: l.media.Offer(media.Peer(r.Peer()))}}
	}
	return nil
}

// announce marks a 200 that grants only a part, and has the real indicators
// follow its ACK (TS 24.379 6.3.3.1.18).
func (l *leg) announce(response *sip.Response, partial *sipbody.Info) {
	if c := l.call; partial != nil {
		response.Headers = append(response.Headers, c.server.config.SIP.Warning(infoPending(c.svc)))
		l.session.Info("g.3gpp."+c.svc.String()+"-info", infoPart(*partial))
	}
}

func (l *leg) changeState(q *request, offer *media.Terms) error {
	c, s := l.call, l.call.server
	point, err := q.position()
	if err != nil {
		return err
	}
	l.setAsking(true)
	defer l.setAsking(false)
	return s.store.Update(func(tx *store.Tx) (err error) {
		a := actor{standing: new(s.standingOf(tx, c.svc, l.user)), client: l.client}
		if v := a.unfit(); v.rule != "" {
			return forbidden.because(l.user, v)
		}
		if a.group, err = s.usableGroup(tx, c.svc, c.group, l.user, notMember.in(c.svc)); err != nil {
			return err
		}
		if point != nil {
			s.move(tx, q, *point)
		}
		before := s.emergencyOf(tx, a.group).State
		partial, err := s.applyIndicators(tx, a, q, true)
		after := s.emergencyOf(tx, a.group).State
		tx.OnCommit(func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			if after != before || urgent(q.info) {
				l.learn(after)
			}
			response := sip.Response{Status: 200, Parts: l.describe(q.Request, offer)}
			l.announce(&response, partial)
			if q.Respond(response); urgent(q.info) {
				c.hurry()
			}
		})
		return err
	})
}

// setAsking keeps the client from being told of its own change. Afterwards it
// hears of any that somebody else has made meanwhile.
func (l *leg) setAsking(asking bool) {
	c := l.call
	c.server.store.View(func(r store.Reader) {
		c.mu.Lock()
		defer c.mu.Unlock()
		l.asking = asking
		l.tell(c.newsIn(r))
	})
}
