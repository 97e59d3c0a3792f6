package call

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/media"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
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

// leg is one client's part in a call. It is the sip.SessionHandler of its session.
type leg struct {
	participant
	call        *call
	stage       stage
	session     *sip.Session // nil while it is reserved
	receiveOnly bool
	// right is the action of the group's rules that admitted a caller. An invited client has none.
	right policy.Action
	// media is opened at admission for a caller, and with the offer for an invited client.
	// Once the leg has a session, the session's end closes it.
	media *media.Leg

	// lastSent is the group's emergency state that the client was last sent, or is being sent.
	lastSent policy.EmergencyState
	// possible holds the states that the client may have, until it accepts that request.
	possible stateSet
	// reinvites counts the re-INVITEs with a state, so that a 200 to an older one is recognised.
	reinvites uint32
	// changingState is set while a request of the client's own may be changing the state.
	changingState bool

	// These fields are a caller's, until it is answered.
	invite  *sip.Request
	offer   *media.Negotiated // nil if the INVITE has none
	partial *sipbody.Info     // the real indicators, if the request is granted in part
	joined  bool              // the call existed before this leg
}

func (l *leg) connected() bool { return l.stage == connected }

// ringing reports whether the leg is an invitation that is not yet accepted, or not yet sent.
func (l *leg) ringing() bool { return l.stage == invited || l.stage == reserved && l.invite == nil }

func (l *leg) connect() {
	l.stage = connected
	l.call.markDirty(l.call.topic())
	l.call.participantsChanged()
}

// answer accepts the caller's INVITE.
func (l *leg) answer() {
	c, r := l.call, l.invite
	response := sip.Response{Status: 200, Parts: l.sdpFor(r, l.offer), Headers: []sip.Header{
		{Name: "P-Asserted-Identity", Value: "<" + string(c.db.PSI[c.svc]) + ">"},
	}}
	l.markPartial(&response, l.partial)
	if l.joined {
		response.Headers = append(response.Headers, c.options.SIP.Warning(refuse.SessionExists.In(c.svc).Text))
	}
	if r.Respond(response); !c.ongoing() {
		c.begin(l)
	}
	l.invite, l.offer, l.partial = nil, nil, nil
	l.connect()
}

// Offer is part of sip.SessionHandler.
func (l *leg) Offer(to sip.SessionPeer) (string, error) {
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

// Answered is part of sip.SessionHandler.
func (l *leg) Answered(sdp string, from sip.SessionPeer) error {
	if err := l.media.Accept(sdp, media.Peer(from)); err != nil {
		return err
	}
	c := l.call
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.stage == invited {
		l.connect()
		c.answerIfReady()
	}
	return nil
}

// Ended is part of sip.SessionHandler.
func (l *leg) Ended(cause string) {
	if l.media != nil { // first, since the next call may need its ports
		l.media.Close()
	}
	l.call.mu.Lock()
	l.call.leave(l, cause)
	l.call.mu.Unlock()
	l.call.sendMissedStatus(l)
}

// Serve is part of sip.SessionHandler. A request in the dialog may change the media, the
// group's emergency or imminent peril state (TS 24.379 10.1.1.4.7, 10.1.1.4.8), or neither.
func (l *leg) Serve(r *sip.Request) error {
	if r.Method() == "INFO" {
		return serveInfo(r)
	}
	c := l.call
	q, err := c.options.Decoder.DecodeAs(r, c.svc)
	if err != nil {
		return err
	}
	description, err := offerIn(r)
	if err != nil {
		return err
	}
	var offer *media.Negotiated
	if description != nil {
		if offer, err = c.media.Negotiate(description, media.Peer(r.Peer())); err != nil {
			return unacceptableMedia(l.user, c.group, err)
		}
	}
	if rules.HasIndicator(q.Info) {
		return l.changeState(q, offer)
	}
	r.Respond(sip.Response{Status: 200, Parts: l.sdpFor(r, offer)})
	return nil
}

// serveInfo accepts only the empty INFO by which some clients probe a dialog (RFC 6086 4.2.2).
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

// sdpFor returns the SDP for a 200: the answer, or an offer if an INVITE had none.
func (l *leg) sdpFor(r *sip.Request, offer *media.Negotiated) []sip.Part {
	switch {
	case offer != nil:
		return []sip.Part{{Type: sip.SDPType, Body: l.media.Answer(offer)}}
	case r.Method() == "INVITE":
		return []sip.Part{{Type: sip.SDPType, Body: l.media.Offer(media.Peer(r.Peer()))}}
	}
	return nil
}

// info returns an info body for the leg's client.
func (l *leg) info(indicators sipbody.Info, from ident.User) sip.Part {
	c := l.call
	indicators.Service, indicators.SessionType = c.svc, sessionType(c.prearranged)
	indicators.RequestURI, indicators.CallingUser, indicators.CallingGroup = ident.URI(l.user), from, c.group
	return outbound.InfoPart(indicators)
}
