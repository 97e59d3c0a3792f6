package mcserver

import (
	"slices"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// news is a group's emergency state, as the requests of its call carry it.
type news struct {
	policy.Emergency
	headers []sip.Header
}

func (c *call) newsIn(r store.Reader) news {
	n := news{Emergency: c.server.emergencies.Get(r, scope(c.svc, c.group)).status()}
	config := c.server.policy.ServiceConfig(r, c.svc)
	priority := config.NormalPriority
	switch n.State {
	case policy.InEmergency:
		priority = config.EmergencyPriority
	case policy.InPeril:
		priority = config.PerilPriority
	}
	if priority != "" {
		n.headers = []sip.Header{{Name: "Resource-Priority", Value: priority}}
	}
	return n
}

// info addresses an info body to the leg's client.
func (l *leg) info(indicators sipbody.Info, from ident.User) sip.Part {
	c := l.call
	indicators.Service, indicators.SessionType = c.svc, sessionType(c.prearranged)
	indicators.RequestURI, indicators.CallingUser, indicators.CallingGroup = ident.URI(l.user), from, c.group
	return infoPart(indicators)
}

// tell sends a re-INVITE if the client does not know the group's state (TS 24.379 6.3.3.1.6, 6.3.3.1.10).
func (l *leg) tell(n news) {
	if l.stage == reserved || l.stage == left || l.asking || l.knows == n.State {
		return
	}
	l.tellings++
	this, part := l.tellings, l.info(indicateChange(l.knows, n.State), n.ModifiedBy)
	l.knows, l.beliefs = n.State, l.beliefs|belief(n.State)
	l.session.Reinvite(sip.Reinvitation{Headers: n.headers, Parts: []sip.Part{part}, Accepted: func() {
		l.call.mu.Lock()
		defer l.call.mu.Unlock()
		if l.beliefs |= belief(n.State); l.tellings == this && l.knows == n.State {
			l.learn(n.State)
		}
	}})
}

// beliefs is a set of the group's states.
type beliefs uint8

var emergencyStates = [...]policy.EmergencyState{policy.Normal, policy.InEmergency, policy.InPeril}

func belief(state policy.EmergencyState) beliefs { return 1 << slices.Index(emergencyStates[:], state) }

// learn records that the client surely knows the state.
func (l *leg) learn(state policy.EmergencyState) { l.knows, l.beliefs = state, belief(state) }

// corrections gives the indicators that put right whatever else is believed.
func (b beliefs) corrections(now policy.EmergencyState) (notices []sipbody.Info) {
	for _, was := range emergencyStates {
		if was != now && b&belief(was) != 0 {
			if notices = append(notices, indicateChange(was, now)); now != policy.Normal {
				break
			}
		}
	}
	return notices
}

// catchUp sends the MESSAGE that a client was spared for being in the call, if
// its leg has ended before it was told. It is a transaction so that it follows
// every one that has counted on the leg.
func (c *call) catchUp(ended ...*leg) {
	s := c.server
	// A store that fails has been reported, and the state can also be subscribed to.
	_ = s.store.Update(func(tx *store.Tx) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.record(tx, c.topic()) // so that other nodes count on the leg no more
		now := s.emergencies.Get(tx, scope(c.svc, c.group)).status()
		for _, l := range ended {
			for _, notice := range l.beliefs.corrections(now.State) {
				if dev := s.users.Get(tx, scope(c.svc, l.user)).device(l.client); dev != nil && dev.affiliation(c.group) != nil {
					notice.Service, notice.RequestURI, notice.CallingUser, notice.CallingGroup = c.svc, ident.URI(l.user), now.ModifiedBy, c.group
					s.tell(tx, dev, "the emergency notice", notice)
				}
			}
		}
		return nil
	})
}
