package call

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/media"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
)

// admission is what an admitted INVITE has reserved, until its transaction ends.
type admission struct {
	*leg
	invitations []invitation
	// waits says that the caller is answered only when others have answered.
	waits bool
	// priority marks an emergency or imminent peril call, which waits for nobody.
	priority bool
}

// admit makes the checks that depend on the group's call, and reserves the legs.
func (cs *Calls) admit(tx *store.Tx, by rules.Requester, q *invite) (*admission, error) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	t := tables.TopicOf(by.Service, q.group)
	c := cs.byGroup[t]
	if q.rejoin != "" && (c == nil || c.id != q.rejoin) {
		return nil, refuse.NoSuchCall.Because(by.User, hasEnded(q.group))
	}
	joins := c != nil && !c.isUnansweredOriginator(participant{by.User, by.Client})
	right, err := by.MayCall(joins, time.Now())
	if err != nil {
		return nil, err
	}
	var a *admission
	if c == nil {
		a, err = cs.start(tx, by, q)
	} else {
		a, err = c.join(by, q)
	}
	if err != nil {
		return nil, err
	}
	a.right, a.joined, a.priority = right, joins, rules.IsPriorityCall(q.Info)
	// The client may or may not have had a MESSAGE about the state.
	a.possible = only(policy.Normal) | only(cs.db.Emergency(tx, by.Service, by.Group.ID).State)
	cs.writeRecord(tx, t)
	return a, nil
}

func (c *call) isUnansweredOriginator(p participant) bool {
	first := c.legs[0]
	return first.participant == p && first.invite != nil && !first.joined
}

func (c *call) join(by rules.Requester, q *invite) (*admission, error) {
	c.settings.MaxParticipants = by.Group.CallSettings().MaxParticipants
	if c.full() && !c.hasClient(participant{by.User, by.Client}) {
		return nil, refuse.TooManyParticipants.Because(by.User, refuse.New(c.group, refuse.RuleParticipants,
			"a call on group %s may have %d participants", c.group, c.settings.MaxParticipants))
	}
	l, err := c.reserveCaller(by, q)
	return &admission{leg: l}, err
}

func (cs *Calls) start(tx *store.Tx, by rules.Requester, q *invite) (*admission, error) {
	streams, err := cs.relay.NewCall(streamsOf(by.Service, by.Group.Calls[by.Service].Encodings), q.offer)
	if err != nil {
		return nil, unacceptableMedia(by.User, q.group, err)
	}
	c := cs.open(by, streams)
	a := &admission{waits: c.prearranged && !rules.IsPriorityCall(q.Info)}
	if a.leg, err = c.reserveCaller(by, q); err == nil && c.prearranged {
		if err = a.inviteMembers(tx, by.Group); err != nil {
			a.media.Close()
		}
	}
	if err != nil {
		c.end(err.Error())
		return nil, err
	}
	return a, nil
}

func (c *call) reserveCaller(by rules.Requester, q *invite) (*leg, error) {
	var offer *media.Negotiated
	if q.offer != nil {
		var err error
		if offer, err = c.media.Negotiate(q.offer, media.Peer(q.Peer())); err != nil {
			return nil, unacceptableMedia(by.User, c.group, err)
		}
	}
	streams, err := c.media.Join(by.Group.ReceivesOnly(by.User))
	if err != nil {
		why := refuse.New(c.group, refuse.RuleMedia, "%v", err)
		return nil, refuse.ServiceUnavailable.Because(by.User, why)
	}
	l := c.reserve(participant{by.User, by.Client}, by.Group)
	l.invite, l.offer, l.media = q.Request.Request, offer, streams
	return l, nil
}

// inviteMembers reserves the legs of the affiliated members, the required ones first.
func (a *admission) inviteMembers(tx *store.Tx, g *model.Group) error {
	c := a.call
	if a.waits {
		affiliated := map[ident.User]bool{}
		for user := range c.db.AffiliatedClients(tx, c.svc, c.group) {
			affiliated[user] = true
		}
		var why refuse.Reason
		if c.required, why = rules.RequiredMembers(g, a.user, affiliated); why.Refused() {
			return refuse.RequiredAbsent.Because(a.user, why)
		}
	}
	for _, required := range [...]bool{true, false} {
		for user, client := range c.db.AffiliatedClients(tx, c.svc, c.group) {
			if slices.Contains(c.required, user) == required {
				a.invitations = c.appendInvitation(a.invitations, tx, g, user, client)
			}
		}
	}
	if a.waits && len(a.invitations) == 0 {
		return refuse.Unavailable.Because(a.user, refuse.New(c.group, refuse.RuleNobody,
			"no other client is affiliated to group %s and free to be invited", c.group))
	}
	return nil
}

func (a *admission) applyIndicators(tx *store.Tx, by rules.Requester, q *request.Request) (err error) {
	c := a.call
	a.partial, err = c.options.Emergencies.ApplyIndicators(tx, by, q, false)
	if a.priority {
		c.mu.Lock()
		defer c.mu.Unlock()
		a.setKnownState(c.db.Emergency(tx, c.svc, c.group).State)
	}
	return err
}

// release removes the legs of a transaction that has failed.
func (a *admission) release() {
	a.media.Close()
	c := a.call
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, i := range a.invitations {
		c.remove(i.leg, "")
	}
	if c.remove(a.leg, ""); len(c.legs) == 0 {
		c.end("everybody has left")
	}
	c.answerIfReady()
}

// confirm gives the caller its session. It runs at the commit, so that the 200 leaves
// before the NOTIFY of an implicit affiliation.
func (a *admission) confirm() {
	c := a.call
	c.mu.Lock()
	defer c.mu.Unlock()
	if a.session = a.invite.Session(c.contact(), a.leg); a.stage == left {
		a.session.End("the call has just ended")
		return
	}
	a.stage = waiting
	// An originator that calls again replaces its own waiting leg.
	if first := c.legs[0]; first != a.leg && first.stage == waiting && first.participant == a.participant {
		c.legs[0], c.legs[slices.Index(c.legs, a.leg)] = a.leg, first
		a.waits = !a.priority
	}
	if !a.waits {
		a.answer()
	}
	for _, old := range c.legsOf(a.user) {
		if old.client == a.client && old != a.leg && (old.stage != reserved || old.invite == nil) {
			if !a.priority {
				a.possible |= old.possible
			}
			old.possible = 0
			c.remove(old, "the client has called again")
		}
	}
	if a.priority {
		c.stopWaitingForRequired()
	}
	c.answerIfReady()
}

// sendInvitations runs in the outbox. It also sends the caller the group's emergency state.
func (a *admission) sendInvitations() {
	c := a.call
	var unsent []*leg
	c.db.Store.View(func(r store.Reader) {
		c.mu.Lock()
		defer c.mu.Unlock()
		status := c.emergencyStatus(r)
		for _, i := range a.invitations {
			if i.stage == left {
				unsent = append(unsent, i.leg)
			} else {
				i.send(status)
			}
		}
		a.sendStatus(status)
	})
	if len(unsent) > 0 {
		c.sendMissedStatus(unsent...)
	}
}

// answerIfReady answers the originator of a prearranged call once another client and the
// required members are in it, and refuses it once they cannot be (TS 24.379 10.1.1.4.2, 6.3.3.3).
func (c *call) answerIfReady() {
	if c.over() || c.legs[0].stage != waiting {
		return
	}
	originator, ready := c.legs[0], slices.ContainsFunc(c.legs, (*leg).connected)
	abandon := func(w refuse.Warning, why refuse.Reason) {
		originator.invite.Fail(w.Because(originator.user, why))
		c.end(why.Text)
	}
	for _, user := range c.required {
		if len(c.legsOf(user)) == 0 {
			abandon(refuse.RequiredAbsent, refuse.New(c.group, refuse.RuleRequired, "%s is required, and did not join", user))
			return
		}
		ready = ready && c.hasLeg(user, (*leg).connected)
	}
	switch {
	case ready:
		originator.answer()
	case len(c.legs) == 1:
		abandon(refuse.Unavailable,
			refuse.New(c.group, refuse.RuleNobody, "no member of group %s accepted the call", c.group))
	}
}

// stopWaitingForRequired is for an emergency or imminent peril call.
func (c *call) stopWaitingForRequired() {
	c.required = nil
	c.answerIfReady()
}
