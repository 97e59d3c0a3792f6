package emergency

import (
	"cmp"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/delivery"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/mcserver/internal/request"
	"mcxd/mcserver/internal/rules"
	"mcxd/mcserver/internal/userrecord"
	"mcxd/sip"
)

// maxAlertLocation bounds the location body that an alert carries to the members.
const maxAlertLocation = 8 << 10

// ServeAlert serves a MESSAGE that raises or cancels an emergency alert, or that cancels
// the group's state outside a call (TS 24.379 12.1.3, 10.1.6).
func (s *Emergencies) ServeAlert(q *request.Request) error {
	if err := q.RequireTarget(); err != nil {
		return err
	}
	named := ident.Group(q.Info.RequestURI)
	if rules.IsPriorityCall(q.Info) {
		return refuse.InvalidCombination.Because("", refuse.New(named, refuse.RuleIndicators,
			"a group enters the emergency or imminent peril state by INVITE, not by MESSAGE"))
	}
	point, err := q.Position()
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		caller, err := q.ActiveCaller(tx)
		if err != nil {
			return none, err
		}
		s.options.Location.Update(tx, q, point)
		by := rules.Requester{UserPolicy: &caller}
		if by.Group, err = s.groupForAlert(tx, q, &caller); err != nil {
			return none, err
		}
		e := s.options.Records.Begin(tx, q.Service, caller.User)
		by.Client = e.SenderOf(q)
		sender := &model.Client{ID: by.Client, Endpoint: q.Endpoint(tx, string(q.Info.Client), "")}
		receipt, err := s.changeAlert(tx, e, by, q)
		if err != nil {
			return none, err
		}
		s.options.Notices.Receipt(tx, model.Scope(q.Service, named), receipt, by.User, sender)
		return sip.Response{Status: 200}, nil
	})
}

// groupForAlert refuses in the order of TS 24.379 12.1.3.1. A group that does not
// exist is one to which the user cannot be affiliated (9.2.2.3.7).
func (s *Emergencies) groupForAlert(
	r store.Reader, q *request.Request, caller *rules.UserPolicy,
) (*model.Group, error) {
	user, svc := caller.User, q.Service
	id := s.currentGroupOf(r, q, user)
	if err := s.db.CheckLocal(r, svc, id, user); err != nil {
		return nil, err
	}
	switch g := s.db.Group(r, svc, id); {
	case g == nil:
		return nil, refuse.NotAffiliated.Because(user, refuse.NoSuchGroup(id))
	case !g.Services[svc]:
		return nil, refuse.NotAffiliated.Because(user, refuse.LacksService(id, svc))
	case g.PreconfiguredOnly && q.Info.Alert == sipbody.True:
		return nil, refuse.NoAlertOnPreconfigured.Because(user, refuse.IsPreconfigured(id))
	case g.Temporary && q.Info.Alert != sipbody.True && caller.Profile.Has(policy.Regroup):
		// A user need not be a member to remove a regroup, so it may cancel the emergency that prevents that.
		return g, nil
	}
	return s.db.UsableGroup(r, svc, id, user, refuse.NotAffiliated)
}

// changeAlert returns the indicators of the MESSAGE that confirms the request to its sender.
func (s *Emergencies) changeAlert(
	tx *store.Tx, e *userrecord.Edit, by rules.Requester, q *request.Request,
) (receipt sipbody.Info, err error) {
	switch q.Info.Alert {
	case sipbody.True:
		if why := s.raiseAlert(tx, by, q); why.Refused() {
			return receipt, forbidden(by, why, sipbody.Info{Alert: sipbody.False})
		}
		return sipbody.Info{Alert: sipbody.True, AlertReceived: sipbody.True}, e.AffiliateImplicitly(q, by.Group)
	case sipbody.False:
		if why := s.cancelAlert(tx, by, q.Info); why.Refused() {
			return receipt, forbidden(by, why, sipbody.Info{Alert: sipbody.True})
		}
		receipt = sipbody.Info{Alert: sipbody.False, AlertReceived: sipbody.True, OriginatedBy: q.Info.OriginatedBy}
	}
	for _, indicator := range []struct {
		state     policy.EmergencyState
		asked     sipbody.Flag
		inReceipt *sipbody.Flag
	}{{policy.InEmergency, q.Info.Emergency, &receipt.Emergency}, {policy.InPeril, q.Info.Peril, &receipt.Peril}} {
		if indicator.asked != sipbody.False {
			continue
		}
		// If the request also cancels an alert, a refusal here shows only in the receipt.
		if err := s.cancelState(tx, by, indicator.state); err != nil && q.Info.Alert == sipbody.Absent {
			return receipt, err
		}
		*indicator.inReceipt = sipbody.FlagOf(s.stateOf(tx, by.Group) == indicator.state)
		receipt.EmergencyReceived = sipbody.True
	}
	return receipt, nil
}

func (s *Emergencies) raiseAlert(tx *store.Tx, by rules.Requester, q *request.Request) refuse.Reason {
	if why := by.MayRaiseAlert(time.Now()); why.Refused() {
		return why
	}
	record := &model.Alert{Organization: by.Profile.Organization}
	if report, ok := q.LocationBody(); ok && len(report) <= maxAlertLocation {
		record.Location = sipbody.ForRelay(report)
	}
	s.storeAlert(tx, model.MemberKeyOf(by.Service, by.Group.ID, by.User), record)
	return refuse.Reason{}
}

// storeAlert also sends the alert to the group's other affiliated members.
func (s *Emergencies) storeAlert(tx *store.Tx, key model.MemberKey, record *model.Alert) {
	s.options.Alerts.Put(tx, key, record)
	s.options.Notices.Alert(tx, key, record)
}

// alertsToCancel lists the alerts that a cancellation is about. In a regroup that
// includes an alert that was raised in a constituent.
func (s *Emergencies) alertsToCancel(r store.Reader, by rules.Requester, info *sipbody.Info) (keys []model.MemberKey) {
	for _, id := range append([]ident.Group{by.Group.ID}, by.Group.Constituents...) {
		if key := model.MemberKeyOf(by.Service, id, cmp.Or(info.OriginatedBy, by.User)); s.db.Alerts.Get(r, key) != nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// cancelAlert succeeds, and notifies nobody, if there is no such alert.
func (s *Emergencies) cancelAlert(tx *store.Tx, by rules.Requester, info *sipbody.Info) refuse.Reason {
	if why := by.MayCancelAlert(); why.Refused() {
		return why
	}
	for _, key := range s.alertsToCancel(tx, by, info) {
		s.options.Alerts.Delete(tx, key)
		s.options.Notices.Cancellation(tx, key, delivery.Recipient{User: by.User, Client: by.Client}, info.OriginatedBy)
	}
	return refuse.Reason{}
}
