// Package emergency serves emergency alerts, and a group's emergency and imminent peril states.
//
// An alert (TS 24.379 12.1) belongs to one user in one group, and stays until it is
// cancelled. A state belongs to the group: an INVITE with an indicator starts it, and it
// outlives the call. The two are independent, so an alert does not put the group in the
// emergency state. Affiliated clients learn of either by MESSAGE, except that a client
// in the group's call learns of the state by re-INVITE, from package call.
package emergency

import (
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/location"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/outbound"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/tables"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// Options is what Emergencies needs.
type Options struct {
	Tables   *tables.Tables
	States   *store.Table[model.GroupKey, model.Emergency]
	Alerts   *store.Table[model.MemberKey, model.Alert]
	Records  *userrecord.Records
	Location *location.Tracker
	Notices  *delivery.Notices
	// InCall reports whether a client is in the group's call, or is being invited to it.
	InCall func(service.ID, ident.Group, ident.User, ident.Client) bool
}

// Emergencies is the writer of the tables of states and alerts.
type Emergencies struct {
	options Options
	db      *tables.Tables
	// Expiry ends an emergency state when timer TNG2 expires (TS 24.379 6.3.3.1.16).
	Expiry *store.Expiry[model.GroupKey, model.Emergency]
}

// New returns an Emergencies.
func New(options Options) *Emergencies {
	s := &Emergencies{options: options, db: options.Tables}
	s.Expiry = store.NewExpiry(options.States, func(e *model.Emergency) store.Instant { return e.Until },
		func(tx *store.Tx, key model.GroupKey, e *model.Emergency) {
			s.storeState(tx, key, e.State, &model.Emergency{}, func(ident.User, *model.Client) bool { return false })
		})
	return s
}

// forbidden returns a 403 whose info body has the indicators as they really are.
func forbidden(by rules.Requester, why refuse.Reason, actual sipbody.Info) error {
	refusal := refuse.Forbidden.Because(by.User, why)
	actual.Service = by.Service
	refusal.Parts = []sip.Part{outbound.InfoPart(actual)}
	return refusal
}

// ApplyIndicators does what the indicators of an INVITE ask (TS 24.379 10.1.1.4.2, 10.1.1.4.7).
// Only a re-INVITE cancels. If a part is not granted, it returns the real values, which the
// caller sends in an INFO after a 200 with warning 149.
func (s *Emergencies) ApplyIndicators(
	tx *store.Tx, by rules.Requester, q *request.Request, reinvite bool,
) (partial *sipbody.Info, err error) {
	info := q.Info
	switch {
	case !reinvite && !rules.IsPriorityCall(info) && info.Alert != sipbody.True:
		return nil, nil
	case !rules.ValidIndicators(info):
		return nil, refuse.InvalidCombination.Because(by.User, refuse.New(by.Group.ID, refuse.RuleIndicators,
			"<emergency-ind> true needs <alert-ind>, <alert-ind> true needs <emergency-ind> true, "+
				"and <imminentperil-ind> stands alone"))
	case info.Emergency == sipbody.True:
		return s.startEmergency(tx, by, q)
	case info.Peril == sipbody.True:
		return s.startPeril(tx, by)
	case info.Peril == sipbody.False:
		return nil, s.cancelState(tx, by, policy.InPeril)
	case info.Emergency == sipbody.Absent:
		return nil, nil
	}
	if err := s.cancelState(tx, by, policy.InEmergency); err != nil || info.Alert == sipbody.Absent {
		return nil, err
	}
	if len(s.alertsToCancel(tx, by, info)) > 0 && s.cancelAlert(tx, by, info).Refused() {
		return &sipbody.Info{Service: by.Service, Emergency: sipbody.False, Alert: sipbody.True}, nil
	}
	return nil, nil
}

func (s *Emergencies) startEmergency(tx *store.Tx, by rules.Requester, q *request.Request) (*sipbody.Info, error) {
	if why := by.MayEnterState(policy.InEmergency, time.Now()); why.Refused() {
		return nil, forbidden(by, why, sipbody.Info{Emergency: sipbody.False, Alert: sipbody.False})
	}
	s.setState(tx, by, policy.InEmergency)
	if q.Info.Alert == sipbody.True && s.raiseAlert(tx, by, q).Refused() {
		return &sipbody.Info{Service: by.Service, Emergency: sipbody.True, Alert: sipbody.False}, nil
	}
	return nil, nil
}

func (s *Emergencies) startPeril(tx *store.Tx, by rules.Requester) (*sipbody.Info, error) {
	if why := by.MayEnterState(policy.InPeril, time.Now()); why.Refused() {
		return nil, forbidden(by, why, rules.Indicate(policy.InPeril, false))
	}
	if s.stateOf(tx, by.Group) == policy.InEmergency {
		return &sipbody.Info{Service: by.Service, Emergency: sipbody.True, Peril: sipbody.False}, nil
	}
	s.setState(tx, by, policy.InPeril)
	return nil, nil
}

func (s *Emergencies) stateOf(r store.Reader, g *model.Group) policy.EmergencyState {
	return s.db.Emergency(r, g.Service, g.ID).State
}

// cancelState succeeds, and changes nothing, if the group is not in that state.
func (s *Emergencies) cancelState(tx *store.Tx, by rules.Requester, state policy.EmergencyState) error {
	inState := s.stateOf(tx, by.Group) == state
	if why := by.MayCancelState(state); why.Refused() {
		return forbidden(by, why, rules.Indicate(state, inState))
	}
	if inState {
		s.setState(tx, by, policy.Normal)
	}
	return nil
}

// setState moves the group to a state, unless it is in that state already.
func (s *Emergencies) setState(tx *store.Tx, by rules.Requester, state policy.EmergencyState) {
	was := s.stateOf(tx, by.Group)
	if state == was {
		return
	}
	record := &model.Emergency{State: state, By: by.User}
	if limit := s.db.Policy.ServiceConfig(tx, by.Service).GroupTimeLimit; state == policy.InEmergency && limit > 0 {
		record.Until = store.Now().Add(limit)
	}
	s.storeState(tx, model.Scope(by.Service, by.Group.ID), was, record, by.Is)
}

// storeState also sends a MESSAGE to each affiliated client, except the requester and those in the call.
func (s *Emergencies) storeState(
	tx *store.Tx, key model.GroupKey, was policy.EmergencyState, record *model.Emergency,
	isRequester func(ident.User, *model.Client) bool,
) {
	s.options.States.Put(tx, key, record)
	svc, id := key.Split()
	var to []delivery.Recipient
	for user, c := range s.db.AffiliatedClients(tx, svc, id) {
		if c.Reachable() && !isRequester(user, c) && !s.options.InCall(svc, id, user, c.ID) {
			to = append(to, delivery.Recipient{User: user, Client: c.ID})
		}
	}
	s.options.Notices.EmergencyState(tx, key, rules.IndicateChange(was, record.State), to...)
}

// GroupChanged deletes the state of a group that has gone, or has lost the service.
func (s *Emergencies) GroupChanged(tx *store.Tx, svc service.ID, id ident.Group) {
	if g := s.db.Group(tx, svc, id); g == nil || !g.Services[svc] {
		s.options.States.Delete(tx, model.Scope(svc, id))
	}
}
