package call

import (
	"slices"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/media"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/sip"
)

// emergencyStatus is a group's emergency state, with the headers that the call's requests have in that state.
type emergencyStatus struct {
	policy.Emergency
	headers []sip.Header
}

func (c *call) emergencyStatus(r store.Reader) emergencyStatus {
	status := emergencyStatus{Emergency: c.db.Emergency(r, c.svc, c.group)}
	config := c.db.Policy.ServiceConfig(r, c.svc)
	priority := config.NormalPriority
	switch status.State {
	case policy.InEmergency:
		priority = config.EmergencyPriority
	case policy.InPeril:
		priority = config.PerilPriority
	}
	if priority != "" {
		status.headers = []sip.Header{{Name: "Resource-Priority", Value: priority}}
	}
	return status
}

// stateSet is a set of emergency states.
type stateSet uint8

var emergencyStates = [...]policy.EmergencyState{policy.Normal, policy.InEmergency, policy.InPeril}

func only(state policy.EmergencyState) stateSet { return 1 << slices.Index(emergencyStates[:], state) }

// corrections returns the indicators that bring a client from any of the states to the actual one.
func (s stateSet) corrections(actual policy.EmergencyState) (indicators []sipbody.Info) {
	for _, was := range emergencyStates {
		if was != actual && s&only(was) != 0 {
			if indicators = append(indicators, rules.IndicateChange(was, actual)); actual != policy.Normal {
				break
			}
		}
	}
	return indicators
}

// setKnownState records that the client certainly has the state.
func (l *leg) setKnownState(state policy.EmergencyState) { l.lastSent, l.possible = state, only(state) }

// sendStatus sends a re-INVITE unless the client has been sent the group's state (TS 24.379 6.3.3.1.6, 6.3.3.1.10).
func (l *leg) sendStatus(status emergencyStatus) {
	if l.stage == reserved || l.stage == left || l.changingState || l.lastSent == status.State {
		return
	}
	l.reinvites++
	this, part := l.reinvites, l.info(rules.IndicateChange(l.lastSent, status.State), status.ModifiedBy)
	l.lastSent, l.possible = status.State, l.possible|only(status.State)
	l.session.Reinvite(sip.Reinvitation{Headers: status.headers, Parts: []sip.Part{part}, Accepted: func() {
		l.call.mu.Lock()
		defer l.call.mu.Unlock()
		if l.possible |= only(status.State); l.reinvites == this && l.lastSent == status.State {
			l.setKnownState(status.State)
		}
	}})
}

// sendMissedStatus sends the MESSAGE that a client did not get because it was in the call, if its
// leg has ended before it accepted the state. This is a transaction so that it comes after
// every transaction that has relied on the leg.
func (c *call) sendMissedStatus(ended ...*leg) {
	// The store reports its own failure, and a client can also subscribe to the state.
	_ = c.db.Store.Update(func(tx *store.Tx) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.writeRecord(tx, c.topic()) // so that other nodes no longer rely on the leg
		actual := c.db.Emergency(tx, c.svc, c.group).State
		for _, l := range ended {
			for _, indicators := range l.possible.corrections(actual) {
				to := delivery.Recipient{User: l.user, Client: l.client}
				c.options.Notices.EmergencyState(tx, model.Scope(c.svc, c.group), indicators, to)
			}
		}
		return nil
	})
}

// changeState serves a re-INVITE or an UPDATE with an indicator.
func (l *leg) changeState(q *request.Request, offer *media.Negotiated) error {
	c := l.call
	point, err := q.Position()
	if err != nil {
		return err
	}
	l.setChangingState(true)
	defer l.setChangingState(false)
	return c.db.Store.Update(func(tx *store.Tx) (err error) {
		by := rules.Requester{UserPolicy: new(c.db.UserPolicy(tx, c.svc, l.user)), Client: l.client}
		if why := by.CheckProfile(); why.Refused() {
			return refuse.Forbidden.Because(l.user, why)
		}
		if by.Group, err = c.db.UsableGroup(tx, c.svc, c.group, l.user, refuse.NotMember.In(c.svc)); err != nil {
			return err
		}
		c.options.Location.Update(tx, q, point)
		before := c.db.Emergency(tx, c.svc, c.group).State
		partial, err := c.options.Emergencies.ApplyIndicators(tx, by, q, true)
		after, priority := c.db.Emergency(tx, c.svc, c.group).State, rules.IsPriorityCall(q.Info)
		tx.OnCommit(func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			if after != before || priority {
				l.setKnownState(after)
			}
			response := sip.Response{Status: 200, Parts: l.sdpFor(q.Request, offer)}
			l.markPartial(&response, partial)
			if q.Respond(response); priority {
				c.stopWaitingForRequired()
			}
		})
		return err
	})
}

// setChangingState keeps the client from being sent its own change. Afterwards it is
// sent any change that another user has made meanwhile.
func (l *leg) setChangingState(changing bool) {
	c := l.call
	c.db.Store.View(func(r store.Reader) {
		c.mu.Lock()
		defer c.mu.Unlock()
		l.changingState = changing
		l.sendStatus(c.emergencyStatus(r))
	})
}

// markPartial adds warning 149 to a 200 that grants only part of a request, and has an
// INFO with the real indicators follow the ACK (TS 24.379 6.3.3.1.18).
func (l *leg) markPartial(response *sip.Response, partial *sipbody.Info) {
	if partial == nil {
		return
	}
	c, text := l.call, "149 SIP-INFO request pending"
	if c.svc == service.MCPTT {
		text = "149 SIP INFO request pending"
	}
	response.Headers = append(response.Headers, c.options.SIP.Warning(text))
	l.session.Info("g.3gpp."+c.svc.String()+"-info", outbound.InfoPart(*partial))
}
