package call

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// GroupCommitted is called after a commit that may have changed a group's policy, regroup or emergency state.
func (cs *Calls) GroupCommitted(svc service.ID, group ident.Group) {
	cs.options.Outbox.Add(func() {
		cs.withCall(tables.TopicOf(svc, group), func(r store.Reader, c *call, g *model.Group) {
			status := c.emergencyStatus(r)
			c.enforce(g, status)
			for _, l := range c.legs {
				l.sendStatus(status)
			}
		})
	})
}

// AffiliationCommitted is called after a commit that has changed a user's clients in a group. A client
// that has left loses its leg, and one that has joined is invited to a prearranged call (TS 24.379 10.1.1.4.6).
func (cs *Calls) AffiliationCommitted(svc service.ID, group ident.Group, user ident.User, clients []ident.Client) {
	t := tables.TopicOf(svc, group)
	if cs.callOf(t) == nil { // a call that starts later is made from a state that has this change
		return
	}
	cs.options.Outbox.Add(func() {
		cs.withCall(t, func(r store.Reader, c *call, g *model.Group) { c.updateLegsOf(r, g, user, clients) })
	})
}

// updateLegsOf acts on the current state. committed lists the user's clients as they were at the commit.
func (c *call) updateLegsOf(r store.Reader, g *model.Group, user ident.User, committed []ident.Client) {
	u := c.db.User(r, c.svc, user)
	affiliated := u.ClientsIn(c.group)
	for _, l := range c.legsOf(user) {
		if l.stage != reserved && !slices.Contains(affiliated, l.client) {
			c.leave(l, "the client is no longer affiliated to the group")
		}
	}
	c.contacted[user] = slices.DeleteFunc(c.contacted[user], func(client ident.Client) bool {
		return !slices.Contains(committed, client) && !c.hasClient(participant{user, client})
	})
	if len(c.contacted[user]) == 0 {
		delete(c.contacted, user)
	}
	if !c.prearranged || c.over() {
		return
	}
	for _, client := range affiliated {
		for _, i := range c.appendInvitation(nil, r, g, user, u.Client(client)) {
			i.send(c.emergencyStatus(r))
		}
	}
}

func (cs *Calls) callOf(group tables.Topic) *call {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.byGroup[group]
}

// withCall ends the group's call if the group can have none, and otherwise calls change. It
// reads the committed state again, since the call may be newer than the commit that it follows.
func (cs *Calls) withCall(group tables.Topic, change func(store.Reader, *call, *model.Group)) {
	c := cs.callOf(group)
	if c == nil {
		return
	}
	cs.db.Store.View(func(r store.Reader) {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		// A call whose first transaction has not committed was made from a later state than this one.
		if c.over() || c.legs[0].stage == reserved && !c.ongoing() {
			return
		}
		g := cs.db.Group(r, c.svc, c.group)
		if why := c.mayContinue(r, g); why.Refused() {
			c.end(why.Text)
			return
		}
		change(r, c, g)
	})
}

func (c *call) mayContinue(r store.Reader, g *model.Group) refuse.Reason {
	if g == nil {
		return refuse.NoSuchGroup(c.group)
	}
	if why := rules.CheckUsable(g.Group, c.group, c.svc); why.Refused() {
		return why
	}
	if g.PreconfiguredOnly {
		return refuse.IsPreconfigured(c.group)
	}
	if into := c.db.RegroupedInto(r, c.svc, g.Group); into != nil {
		return refuse.IsRegrouped(c.group, into.ID)
	}
	return refuse.Reason{}
}

// enforce applies the group's current policy to its running call.
func (c *call) enforce(g *model.Group, status emergencyStatus) {
	now := time.Now()
	for _, l := range slices.Clone(c.legs) {
		switch {
		case l.stage == reserved, l.stage == left: // a reserved leg may come from a later policy than this
		case l.right != 0 && !g.Permits(l.right, l.user, now) && !g.Permits(policy.JoinCall, l.user, now):
			c.leave(l, refuse.LacksAction(c.group, l.user, "join-handling").Text)
		default:
			l.setReceiveOnly(g.ReceivesOnly(l.user), status)
		}
	}
	c.setLimits(g, now)
}

// setReceiveOnly changes the relay at once, and offers the client its new direction.
func (l *leg) setReceiveOnly(receiveOnly bool, status emergencyStatus) {
	if l.receiveOnly == receiveOnly {
		return
	}
	if l.receiveOnly = receiveOnly; l.media == nil {
		return // its invitation has no offer yet
	}
	if l.media.SetReceiveOnly(receiveOnly); l.stage != waiting {
		l.session.Reinvite(sip.Reinvitation{Headers: status.headers, Parts: []sip.Part{l.info(sipbody.Info{}, "")}})
	}
}
