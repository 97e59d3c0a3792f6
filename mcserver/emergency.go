package mcserver

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// emergency is a group's in-progress emergency or imminent peril state, which
// outlives its calls. The record stays after a cancellation, to say by whom.
type emergency struct {
	State policy.EmergencyState `cbor:"1,keyasint,omitempty"`
	By    ident.User            `cbor:"2,keyasint,omitempty"`
	Until store.Instant         `cbor:"3,keyasint,omitempty"` // timer TNG2
}

func (e *emergency) status() policy.Emergency {
	if e == nil {
		return policy.Emergency{}
	}
	return policy.Emergency{State: e.State, ModifiedBy: e.By}
}

func (s *Server) emergencyOf(r store.Reader, g *group) policy.Emergency {
	return s.emergencies.Get(r, scope(g.svc, g.ID)).status()
}

// actor is the device that asks for something in a group.
type actor struct {
	*standing
	client ident.Client
	group  *group
}

func (a actor) is(user ident.User, dev *device) bool { return user == a.user && dev.ID == a.client }

// may checks a right of the profile, the profile's dedicated group if it has
// one, and then an action of the group if one is needed.
func (a actor) may(right policy.Right, element string, dedicated ident.Group, action policy.Action) verdict {
	id := a.group.ID
	switch {
	case !a.profile.Has(right):
		return lacksRight(a.user, element).about(id)
	case dedicated != "" && dedicated != id && !slices.Contains(a.group.Constituents, dedicated):
		return objection(id, ruleNoRight, "the user profile of %s allows this only on group %s", a.user, dedicated)
	case action != 0 && !a.group.allows(action, a.user, time.Now()):
		return objection(id, ruleNoRight, "%s has <%s>, but no rule of group %s allows it there", a.user, element, id)
	}
	return verdict{}
}

func (a actor) mayEnter(state policy.EmergencyState) verdict {
	if state == policy.InPeril {
		return a.may(policy.MakeImminentPerilCall, "allow-imminent-peril-call", a.profile.PerilGroup, policy.ImminentPerilCall)
	}
	return a.may(policy.MakeEmergencyCall, "allow-emergency-group-call", a.profile.EmergencyGroup, policy.EmergencyCall)
}

func (a actor) mayCancel(state policy.EmergencyState) verdict {
	if state == policy.InPeril {
		return a.may(policy.CancelImminentPeril, "allow-cancel-imminent-peril", "", 0)
	}
	return a.may(policy.CancelEmergency, "allow-cancel-group-emergency", "", 0)
}

// refusal is a 403 with the indicators as they really stand.
func (a actor) refusal(v verdict, standing sipbody.Info) error {
	refusal := forbidden.because(a.user, v)
	standing.Service = a.svc
	refusal.Parts = []sip.Part{infoPart(standing)}
	return refusal
}

// indicate gives the indicator of one state.
func indicate(state policy.EmergencyState, on bool) sipbody.Info {
	if state == policy.InPeril {
		return sipbody.Info{Peril: sipbody.FlagOf(on)}
	}
	return sipbody.Info{Emergency: sipbody.FlagOf(on)}
}

// indicateChange gives the indicator that tells of a new state.
func indicateChange(was, now policy.EmergencyState) sipbody.Info {
	if now == policy.Normal {
		return indicate(was, false)
	}
	return indicate(now, true)
}

// indicatorsInOrder holds the combinations of TS 24.379 6.3.3.1.17.
func indicatorsInOrder(info *sipbody.Info) bool {
	switch info.Emergency {
	case sipbody.True:
		return info.Alert != sipbody.Absent && info.Peril == sipbody.Absent
	case sipbody.False:
		return info.Alert != sipbody.True && info.Peril == sipbody.Absent
	default:
		return info.Alert == sipbody.Absent
	}
}

// urgent reports whether a request asks for an emergency or imminent peril call.
func urgent(info *sipbody.Info) bool {
	return info.Emergency == sipbody.True || info.Peril == sipbody.True
}

// applyIndicators does what the indicators of an INVITE ask (TS 24.379
// 10.1.1.4.2, 10.1.1.4.7). Only a re-INVITE cancels. If a part is not granted,
// it gives the real values, for an INFO after a 200 with warning 149.
func (s *Server) applyIndicators(tx *store.Tx, a actor, q *request, reinvite bool) (partial *sipbody.Info, err error) {
	info := q.info
	switch {
	case !reinvite && !urgent(info) && info.Alert != sipbody.True:
		return nil, nil
	case !indicatorsInOrder(info):
		return nil, invalidCombination.because(a.user, objection(a.group.ID, ruleIndicators,
			"<emergency-ind> true needs <alert-ind>, <alert-ind> true needs <emergency-ind> true, and <imminentperil-ind> stands alone"))
	case info.Emergency == sipbody.True:
		return s.startEmergency(tx, a, q)
	case info.Peril == sipbody.True:
		return s.startPeril(tx, a)
	case info.Peril == sipbody.False:
		return nil, s.cancelState(tx, a, policy.InPeril)
	case info.Emergency == sipbody.Absent:
		return nil, nil
	}
	if err := s.cancelState(tx, a, policy.InEmergency); err != nil || info.Alert == sipbody.Absent {
		return nil, err
	}
	if len(s.alertsToCancel(tx, a, info)) > 0 && s.cancelAlert(tx, a, info).rule != "" {
		return &sipbody.Info{Service: a.svc, Emergency: sipbody.False, Alert: sipbody.True}, nil
	}
	return nil, nil
}

func (s *Server) startEmergency(tx *store.Tx, a actor, q *request) (partial *sipbody.Info, err error) {
	if v := a.mayEnter(policy.InEmergency); v.rule != "" {
		return nil, a.refusal(v, sipbody.Info{Emergency: sipbody.False, Alert: sipbody.False})
	}
	s.setState(tx, a, policy.InEmergency)
	if q.info.Alert == sipbody.True && s.raiseAlert(tx, a, q).rule != "" {
		return &sipbody.Info{Service: a.svc, Emergency: sipbody.True, Alert: sipbody.False}, nil
	}
	return nil, nil
}

func (s *Server) startPeril(tx *store.Tx, a actor) (partial *sipbody.Info, err error) {
	if v := a.mayEnter(policy.InPeril); v.rule != "" {
		return nil, a.refusal(v, indicate(policy.InPeril, false))
	}
	if s.emergencyOf(tx, a.group).State == policy.InEmergency {
		return &sipbody.Info{Service: a.svc, Emergency: sipbody.True, Peril: sipbody.False}, nil
	}
	s.setState(tx, a, policy.InPeril)
	return nil, nil
}

// cancelState succeeds, and changes nothing, if the group is not in that state.
func (s *Server) cancelState(tx *store.Tx, a actor, state policy.EmergencyState) error {
	inState := s.emergencyOf(tx, a.group).State == state
	if v := a.mayCancel(state); v.rule != "" {
		return a.refusal(v, indicate(state, inState))
	}
	if inState {
		s.setState(tx, a, policy.Normal)
	}
	return nil
}

// setState moves the group to a state. Entering the one that it is in changes nothing.
func (s *Server) setState(tx *store.Tx, a actor, state policy.EmergencyState) {
	was := s.emergencyOf(tx, a.group).State
	if state == was {
		return
	}
	record := &emergency{State: state, By: a.user}
	if limit := s.policy.ServiceConfig(tx, a.svc).GroupTimeLimit; state == policy.InEmergency && limit > 0 {
		record.Until = store.Now().Add(limit)
	}
	s.storeState(tx, scope(a.svc, a.group.ID), was, record, a.is)
}

// emergencyExpired is the end of timer TNG2 (TS 24.379 6.3.3.1.16).
func (s *Server) emergencyExpired(tx *store.Tx, key groupKey, e *emergency) {
	s.storeState(tx, key, e.State, &emergency{}, func(ident.User, *device) bool { return false })
}

// storeState also tells the affiliated members. Those in the call hear by re-INVITE.
func (s *Server) storeState(tx *store.Tx, key groupKey, was policy.EmergencyState, e *emergency, knows func(ident.User, *device) bool) {
	s.emergencies.Put(tx, key, e)
	svc, id := key.split()
	notice := indicateChange(was, e.State)
	notice.Service, notice.CallingUser, notice.CallingGroup = svc, e.By, id
	s.eachAffiliated(tx, svc, id, func(user ident.User, dev *device) {
		if notice.RequestURI = ident.URI(user); !knows(user, dev) && !s.calls.includes(topicOf(svc, id), user, dev.ID) {
			s.tell(tx, dev, "the emergency notice", notice)
		}
	})
}

func (s *Server) emergencyCommitted(key groupKey, _, _ *emergency) {
	svc, id := key.split()
	s.stateCommitted(svc, id)
	s.statusCommitted(id)
}
