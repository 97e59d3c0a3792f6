package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/media"
	"mcxd/internal/store"
	"mcxd/sip"
)

// seating is what an admitted INVITE has reserved, until its transaction ends.
type seating struct {
	*leg
	invitations []invitation
	// waits says that the caller is answered only when others have answered. An
	// emergency or imminent peril call waits for nobody.
	waits, urgent bool
}

// seat makes the checks that depend on the group's call, and reserves the legs.
func (cs *calls) seat(tx *store.Tx, a actor, q *callRequest) (*seating, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	t := topicOf(a.svc, q.group)
	c := cs.byGroup[t]
	if q.rejoin != "" && (c == nil || c.id != q.rejoin) {
		return nil, noSuchCall.because(a.user, hasEnded(q.group))
	}
	caller := participant{a.user, a.client}
	joins := c != nil && !c.awaitedBy(caller)
	right, err := a.mayCall(joins)
	if err != nil {
		return nil, err
	}
	var seated *seating
	if c == nil {
		seated, err = cs.start(tx, a, q)
	} else {
		seated, err = c.enter(a, q)
	}
	if err != nil {
		return nil, err
	}
	seated.right, seated.joined, seated.urgent = right, joins, urgent(q.info)
	// It may have heard of the state, or not.
	seated.beliefs = belief(policy.Normal) | belief(cs.server.emergencyOf(tx, a.group).State)
	cs.record(tx, t)
	return seated, nil
}

func (c *call) enter(a actor, q *callRequest) (*seating, error) {
	if c.settings.MaxParticipants = a.group.callSettings().MaxParticipants; c.full() && !c.hasClient(participant{a.user, a.client}) {
		return nil, tooManyParticipants.because(a.user,
			objection(c.group, ruleParticipants, "a call on group %s may have %d participants", c.group, c.settings.MaxParticipants))
	}
	l, err := c.seatCaller(a, q)
	return &seating{leg: l}, err
}

func (cs *calls) start(tx *store.Tx, a actor, q *callRequest) (*seating, error) {
	streams, err := cs.relay.NewCall(streamsOf(a.svc, a.group.Calls[a.svc].Encodings), q.offer)
	if err != nil {
		return nil, unfitMedia(a.user, q.group, err)
	}
	c := cs.open(a, streams)
	seated := &seating{waits: c.prearranged && !urgent(q.info)}
	if seated.leg, err = c.seatCaller(a, q); err == nil && c.prearranged {
		if err = seated.summon(tx, a.group); err != nil {
			seated.media.Close()
		}
	}
	if err != nil {
		c.end(err.Error())
		return nil, err
	}
	return seated, nil
}

func (c *call) seatCaller(a actor, q *callRequest) (*leg, error) {
	var offer *media.Terms
	if q.offer != nil {
		var err error
		if offer, err = c.media.Fit(q.offer, media.Peer(q.Peer())); err != nil {
			return nil, unfitMedia(a.user, c.group, err)
		}
	}
	streams, err := c.media.Join(a.group.receivesOnly(a.user))
	if err != nil {
		refusal := warning{status: 503}.because(a.user, objection(c.group, ruleMedia, "%v", err))
		return nil, refusal.With("Retry-After", "5")
	}
	l := c.reserve(participant{a.user, a.client}, a.group)
	l.invite, l.offer, l.media = q.Request, offer, streams
	return l, nil
}

// summon reserves the legs of the affiliated members, the required ones first.
func (st *seating) summon(tx *store.Tx, g *group) error {
	type candidate struct {
		user ident.User
		dev  *device
	}
	var candidates []candidate
	c, affiliated := st.call, map[ident.User]bool{}
	c.server.eachAffiliated(tx, c.svc, c.group, func(user ident.User, dev *device) {
		affiliated[user], candidates = true, append(candidates, candidate{user, dev})
	})
	if st.waits {
		var v verdict
		if c.required, v = quorum(g, st.user, affiliated); v.rule != "" {
			return requiredAbsent.because(st.user, v)
		}
	}
	for _, first := range [...]bool{true, false} {
		for _, m := range candidates {
			if slices.Contains(c.required, m.user) == first {
				st.invitations = c.appendInvitation(st.invitations, tx, g, m.user, m.dev)
			}
		}
	}
	if st.waits && len(st.invitations) == 0 {
		return unavailable.because(st.user, objection(c.group, ruleNobody, "no other client is affiliated to group %s and free to be invited", c.group))
	}
	return nil
}

func (st *seating) applyIndicators(tx *store.Tx, a actor, q *request) (err error) {
	st.partial, err = st.call.server.applyIndicators(tx, a, q, false)
	if st.urgent {
		st.call.mu.Lock()
		defer st.call.mu.Unlock()
		st.learn(st.call.server.emergencyOf(tx, a.group).State)
	}
	return err
}

// release gives up the seats of a transaction that has failed.
func (st *seating) release() {
	st.media.Close()
	c := st.call
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, i := range st.invitations {
		c.remove(i.leg, "")
	}
	if c.remove(st.leg, ""); len(c.legs) == 0 {
		c.end("everybody has left")
	}
	c.settle()
}

// fill gives the caller its session. It runs at the commit, so the 200 leaves
// before the NOTIFY of an implicit affiliation.
func (st *seating) fill() {
	c := st.call
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.session = st.invite.Session(c.contact(), st.leg); st.stage == left {
		st.session.End("the call has just ended")
		return
	}
	st.stage = waiting
	// An originator that calls again takes over its own wait.
	if first := c.legs[0]; first != st.leg && first.stage == waiting && first.participant == st.participant {
		c.legs[0], c.legs[slices.Index(c.legs, st.leg)] = st.leg, first
		st.waits = !st.urgent
	}
	if !st.waits {
		st.answer()
	}
	for _, old := range c.legsOf(st.user) {
		if old.client == st.client && old != st.leg && (old.stage != reserved || old.invite == nil) {
			if !st.urgent {
				st.beliefs |= old.beliefs
			}
			old.beliefs = 0
			c.remove(old, "the client has called again")
		}
	}
	if st.urgent {
		c.hurry()
	}
	c.settle()
}

// followUp runs in the outbox: it invites, and tells a newcomer of the group's state.
func (st *seating) followUp() {
	c := st.call
	var unsent []*leg
	c.server.store.View(func(r store.Reader) {
		c.mu.Lock()
		defer c.mu.Unlock()
		news := c.newsIn(r)
		for _, i := range st.invitations {
			if i.stage == left {
				unsent = append(unsent, i.leg)
			} else {
				i.send(news)
			}
		}
		st.tell(news)
	})
	if len(unsent) > 0 {
		c.catchUp(unsent...)
	}
}

// answer accepts the leg's INVITE.
func (l *leg) answer() {
	c, r := l.call, l.invite
	response := sip.Response{Status: 200, Parts: l.describe(r, l.offer), Headers: []sip.Header{
		{Name: "P-Asserted-Identity", Value: "<" + string(c.server.config.PSI[c.svc]) + ">"},
	}}
	l.announce(&response, l.partial)
	if l.joined {
		response.Headers = append(response.Headers, c.server.config.SIP.Warning(sessionExists.in(c.svc).text))
	}
	if r.Respond(response); !c.ongoing() {
		c.begin(l)
	}
	l.invite, l.offer, l.partial = nil, nil, nil
	l.connect()
}
