package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// invitation is a reserved leg, with the device to which its INVITE goes.
type invitation struct {
	*leg
	device *device
}

// appendInvitation reserves a leg for a device, unless it has been asked before or a limit forbids it.
func (c *call) appendInvitation(to []invitation, r store.Reader, g *group, user ident.User, dev *device) []invitation {
	p, profile := participant{user, dev.ID}, c.server.policy.Profile(r, c.svc, user)
	if c.hasAsked(p) || !dev.reachable() || c.full() || profile == nil || c.atCallLimit(profile, c.topic()) {
		return to
	}
	l := c.reserve(p, g)
	l.learn(c.server.emergencyOf(r, g).State)
	return append(to, invitation{l, dev})
}

// send invites the device (TS 24.379 10.1.1.4.1.1, 6.3.2.2.5).
func (i invitation) send(n news) {
	c, mode := i.call, "Auto"
	if settings := i.device.Settings; settings != nil && settings.ManualAnswer {
		mode = "Manual"
	}
	var indicators sipbody.Info
	if n.State != policy.Normal || i.knows != policy.Normal {
		indicators = indicateChange(i.knows, n.State)
	}
	i.learn(n.State)
	i.stage, i.session = invited, c.server.config.SIP.Invite(sip.Invitation{
		From: c.server.config.PSI[c.svc], To: i.device.Endpoint, Contact: c.contact(),
		Headers: slices.Concat(serviceHeaders(c.svc), n.headers, []sip.Header{{Name: "Answer-Mode", Value: mode}}),
		Parts:   []sip.Part{i.info(indicators, c.originator)},
	}, i.leg)
}

// follow calls change with the group's call, if it has one, and the committed
// state. That is read afresh, since the call may be newer than the event.
func (cs *calls) follow(t topic, change func(store.Reader, *call, *group)) {
	cs.mu.Lock()
	c := cs.byGroup[t]
	cs.mu.Unlock()
	if c == nil {
		return
	}
	cs.server.store.View(func(r store.Reader) {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		// A call whose first transaction has not committed was made from a later state than this.
		if c.over() || c.legs[0].stage == reserved && !c.ongoing() {
			return
		}
		g := cs.server.groupOf(r, c.svc, c.group)
		if v := c.mayGoOn(r, g); v.rule != "" {
			c.end(v.reason)
			return
		}
		change(r, c, g)
	})
}

func (c *call) mayGoOn(r store.Reader, g *group) verdict {
	switch {
	case g == nil:
		return noSuchGroup(c.group)
	case !g.Services[c.svc]:
		return lacksService(c.group, c.svc)
	case g.Disabled:
		return isDisabled(c.group)
	case g.PreconfiguredOnly:
		return isPreconfigured(c.group)
	}
	if into := c.server.regroupedInto(r, c.svc, g.Group); into != nil {
		return isRegrouped(c.group, into.ID)
	}
	return verdict{}
}

// groupChanged runs in the outbox when a group's policy, regroup or emergency state may have changed.
func (cs *calls) groupChanged(t topic) {
	cs.follow(t, func(r store.Reader, c *call, g *group) {
		n := c.newsIn(r)
		c.enforce(g, n)
		for _, l := range c.legs {
			l.tell(n)
		}
	})
}

// membershipChanged runs in the outbox when a user's clients in a group may have
// changed. One that has left loses its leg, and one that has come is invited to
// a prearranged call (TS 24.379 10.1.1.4.6).
func (cs *calls) membershipChanged(t topic, id ident.User, clients []ident.Client) {
	cs.follow(t, func(r store.Reader, c *call, g *group) {
		u := cs.server.users.Get(r, scope(c.svc, id))
		present := u.clientsIn(c.group)
		for _, l := range c.legsOf(id) {
			if l.stage != reserved && !slices.Contains(present, l.client) {
				c.leave(l, "the client is no longer affiliated to the group")
			}
		}
		c.asked[id] = slices.DeleteFunc(c.asked[id], func(client ident.Client) bool {
			return !slices.Contains(clients, client) && !c.hasClient(participant{id, client})
		})
		if len(c.asked[id]) == 0 {
			delete(c.asked, id)
		}
		if !c.prearranged || c.over() {
			return
		}
		for _, client := range present {
			for _, i := range c.appendInvitation(nil, r, g, id, u.device(client)) {
				i.send(c.newsIn(r))
			}
		}
	})
}
