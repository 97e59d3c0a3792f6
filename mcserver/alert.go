package mcserver

import (
	"cmp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/store"
	"mcxd/sip"
)

// maxAlertLocation bounds the location body that an alert carries to the members.
const maxAlertLocation = 8 << 10

// alert is a user's outstanding emergency alert in a group. It does not put
// the group in the emergency state.
type alert struct {
	Organization string `cbor:"1,keyasint,omitempty"`
	Location     string `cbor:"2,keyasint,omitempty"` // the report that came with it
	// RaisedIn is the regroup from which it was moved, if any.
	RaisedIn ident.Group `cbor:"3,keyasint,omitempty"`
}

// serveAlert serves a MESSAGE that raises or cancels an emergency alert, or
// cancels the group's state outside a call (TS 24.379 12.1.3, 10.1.6).
func (s *Server) serveAlert(q *request) error {
	if err := q.needTarget(); err != nil {
		return err
	}
	id := ident.Group(q.info.RequestURI)
	if urgent(q.info) {
		return invalidCombination.because("", objection(id, ruleIndicators, "a group enters the emergency or imminent peril state by INVITE, not by MESSAGE"))
	}
	point, err := q.position()
	if err != nil {
		return err
	}
	return q.Commit(func(tx *store.Tx) (none sip.Response, err error) {
		caller, err := s.activeCaller(tx, q)
		if err != nil {
			return none, err
		}
		if point != nil {
			s.move(tx, q, *point)
		}
		a := actor{standing: &caller}
		if a.group, err = s.groupForAlert(tx, q, &caller); err != nil {
			return none, err
		}
		d := s.edit(tx, q.svc, caller.user)
		dev := &device{ID: d.clientOf(q), Endpoint: q.Endpoint(tx, string(q.info.Client), "")}
		a.client = dev.ID
		receipt, err := s.changeAlert(d, a, q)
		if err != nil {
			return none, err
		}
		receipt.Service, receipt.RequestURI, receipt.CallingGroup, receipt.Client = q.svc, ident.URI(a.user), id, a.client
		s.tell(tx, dev, "the emergency receipt", receipt)
		return sip.Response{Status: 200}, nil
	})
}

// groupForAlert refuses in the order of TS 24.379 12.1.3.1. A group that does
// not exist is one to which the user cannot be affiliated (9.2.2.3.7).
func (s *Server) groupForAlert(r store.Reader, q *request, caller *standing) (*group, error) {
	user := caller.user
	id := s.alertNowIn(r, q, user)
	if err := s.checkLocal(r, q.svc, id, user); err != nil {
		return nil, err
	}
	switch g := s.groupOf(r, q.svc, id); {
	case g == nil:
		return nil, notAffiliated.because(user, noSuchGroup(id))
	case !g.Services[q.svc]:
		return nil, notAffiliated.because(user, lacksService(id, q.svc))
	case g.PreconfiguredOnly && q.info.Alert == sipbody.True:
		return nil, noAlertOnPreconfigured.because(user, isPreconfigured(id))
	case g.Temporary && q.info.Alert != sipbody.True && caller.profile.Has(policy.Regroup):
		// It need not be a member to remove the regroup, which an emergency prevents.
		return g, nil
	}
	return s.usableGroup(r, q.svc, id, user, notAffiliated)
}

// changeAlert gives the indicators of the receipt, on which the client acts.
func (s *Server) changeAlert(d *draft, a actor, q *request) (receipt sipbody.Info, err error) {
	if q.info.Alert == sipbody.True {
		if v := s.raiseAlert(d.tx, a, q); v.rule != "" {
			return receipt, a.refusal(v, sipbody.Info{Alert: sipbody.False})
		}
		return sipbody.Info{Alert: sipbody.True, AlertReceived: sipbody.True}, d.joinImplicitly(q, a.group)
	}
	if q.info.Alert == sipbody.False {
		if v := s.cancelAlert(d.tx, a, q.info); v.rule != "" {
			return receipt, a.refusal(v, sipbody.Info{Alert: sipbody.True})
		}
		receipt = sipbody.Info{Alert: sipbody.False, AlertReceived: sipbody.True, OriginatedBy: q.info.OriginatedBy}
	}
	for _, c := range []struct {
		state policy.EmergencyState
		asked sipbody.Flag
		told  *sipbody.Flag
	}{{policy.InEmergency, q.info.Emergency, &receipt.Emergency}, {policy.InPeril, q.info.Peril, &receipt.Peril}} {
		if c.asked != sipbody.False {
			continue
		}
		// Beside an alert's cancellation, a refusal shows only in the receipt.
		if err := s.cancelState(d.tx, a, c.state); err != nil && q.info.Alert == sipbody.Absent {
			return receipt, err
		}
		*c.told, receipt.EmergencyReceived = sipbody.FlagOf(s.emergencyOf(d.tx, a.group).State == c.state), sipbody.True
	}
	return receipt, nil
}

func (s *Server) raiseAlert(tx *store.Tx, a actor, q *request) verdict {
	if v := a.may(policy.RaiseEmergencyAlert, "allow-activate-emergency-alert", a.profile.AlertGroup, policy.EmergencyAlert); v.rule != "" {
		return v
	}
	record := &alert{Organization: a.profile.Organization}
	if report, ok := q.locationPart(); ok && len(report) <= maxAlertLocation {
		record.Location = sipbody.ForRelay(report)
	}
	s.storeAlert(tx, memberKeyOf(a.svc, a.group.ID, a.user), record)
	return verdict{}
}

// storeAlert also tells the group's other affiliated members.
func (s *Server) storeAlert(tx *store.Tx, key memberKey, record *alert) {
	s.alerts.Put(tx, key, record)
	svc, id, originator := key.split()
	s.eachAffiliated(tx, svc, id, func(user ident.User, dev *device) {
		if user != originator {
			s.tellOfAlert(tx, user, dev, key, record)
		}
	})
}

func (s *Server) tellOfAlert(tx *store.Tx, user ident.User, dev *device, key memberKey, record *alert) {
	svc, id, originator := key.split()
	var location []sip.Part
	if record.Location != "" {
		location = []sip.Part{{Type: svc.Names().LocationType, Body: record.Location}}
	}
	s.tell(tx, dev, "the emergency alert", sipbody.Info{
		Service: svc, RequestURI: ident.URI(user), CallingUser: originator, CallingGroup: id, Alert: sipbody.True, Organization: record.Organization,
	}, location...)
}

// tellOfAlerts tells a device that has just joined of the others' alerts (TS 24.379 12.1.3.4).
func (s *Server) tellOfAlerts(tx *store.Tx, svc service.ID, id ident.Group, user ident.User, dev *device) {
	for key, record := range s.alerts.byGroup.Find(tx, scope(svc, id)) {
		if _, _, originator := key.split(); originator != user {
			s.tellOfAlert(tx, user, dev, key, record)
		}
	}
}

// alertsToCancel lists the alerts that a cancellation is about. In a regroup that
// includes one that was raised in a constituent.
func (s *Server) alertsToCancel(r store.Reader, a actor, info *sipbody.Info) (keys []memberKey) {
	for _, id := range append([]ident.Group{a.group.ID}, a.group.Constituents...) {
		if key := memberKeyOf(a.svc, id, cmp.Or(info.OriginatedBy, a.user)); s.alerts.Get(r, key) != nil {
			keys = append(keys, key)
		}
	}
	return keys
}

// cancelAlert succeeds, and tells nobody, if there is no such alert.
func (s *Server) cancelAlert(tx *store.Tx, a actor, info *sipbody.Info) verdict {
	if v := a.may(policy.CancelEmergencyAlert, "allow-cancel-emergency-alert", "", 0); v.rule != "" {
		return v
	}
	for _, key := range s.alertsToCancel(tx, a, info) {
		s.alerts.Delete(tx, key)
		_, id, _ := key.split()
		notice := sipbody.Info{Service: a.svc, CallingUser: a.user, CallingGroup: id, Alert: sipbody.False, OriginatedBy: info.OriginatedBy}
		s.eachAffiliated(tx, a.svc, id, func(user ident.User, dev *device) {
			if notice.RequestURI = ident.URI(user); !a.is(user, dev) {
				s.tell(tx, dev, "the cancellation of an alert", notice)
			}
		})
	}
	return verdict{}
}
