package rules

import (
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/refuse"
)

// mayInitiate checks a right of the profile, then the profile's dedicated group if it
// has one, and then the action in the group's rules.
func (r Requester) mayInitiate(
	right policy.Right, element string, dedicated ident.Group, action policy.Action, now time.Time,
) refuse.Reason {
	switch id, why := r.Group.ID, r.CheckRight(right, element); {
	case why.Refused():
		return why.About(id)
	case dedicated != "" && dedicated != id && !slices.Contains(r.Group.Constituents, dedicated):
		return refuse.New(id, refuse.RuleNoRight, "the user profile of %s allows this only on group %s", r.User, dedicated)
	case !r.Group.Permits(action, r.User, now):
		return refuse.New(id, refuse.RuleNoRight,
			"%s has <%s>, but no rule of group %s allows it there", r.User, element, id)
	}
	return refuse.Reason{}
}

// MayEnterState checks that the requester may put the group in the emergency or imminent peril state.
func (r Requester) MayEnterState(state policy.EmergencyState, now time.Time) refuse.Reason {
	if state == policy.InPeril {
		return r.mayInitiate(policy.MakeImminentPerilCall, "allow-imminent-peril-call",
			r.Profile.PerilGroup, policy.ImminentPerilCall, now)
	}
	return r.mayInitiate(policy.MakeEmergencyCall, "allow-emergency-group-call",
		r.Profile.EmergencyGroup, policy.EmergencyCall, now)
}

// MayCancelState checks that the requester may end the group's emergency or imminent peril state.
func (r Requester) MayCancelState(state policy.EmergencyState) refuse.Reason {
	if state == policy.InPeril {
		return r.CheckRight(policy.CancelImminentPeril, "allow-cancel-imminent-peril").About(r.Group.ID)
	}
	return r.CheckRight(policy.CancelEmergency, "allow-cancel-group-emergency").About(r.Group.ID)
}

// MayRaiseAlert checks that the requester may raise an emergency alert in the group.
func (r Requester) MayRaiseAlert(now time.Time) refuse.Reason {
	return r.mayInitiate(policy.RaiseEmergencyAlert, "allow-activate-emergency-alert",
		r.Profile.AlertGroup, policy.EmergencyAlert, now)
}

// MayCancelAlert checks that the requester may cancel an emergency alert.
func (r Requester) MayCancelAlert() refuse.Reason {
	return r.CheckRight(policy.CancelEmergencyAlert, "allow-cancel-emergency-alert").About(r.Group.ID)
}

// Indicate returns an info body with the indicator of one state.
func Indicate(state policy.EmergencyState, on bool) sipbody.Info {
	if state == policy.InPeril {
		return sipbody.Info{Peril: sipbody.FlagOf(on)}
	}
	return sipbody.Info{Emergency: sipbody.FlagOf(on)}
}

// IndicateChange returns an info body with the indicator that announces a new state.
func IndicateChange(was, now policy.EmergencyState) sipbody.Info {
	if now == policy.Normal {
		return Indicate(was, false)
	}
	return Indicate(now, true)
}

// ValidIndicators reports whether an INVITE has a combination that TS 24.379 6.3.3.1.17 allows.
func ValidIndicators(info *sipbody.Info) bool {
	switch info.Emergency {
	case sipbody.True:
		return info.Alert != sipbody.Absent && info.Peril == sipbody.Absent
	case sipbody.False:
		return info.Alert != sipbody.True && info.Peril == sipbody.Absent
	default:
		return info.Alert == sipbody.Absent
	}
}

// HasIndicator reports whether a request has any of the three indicators, true or false.
func HasIndicator(info *sipbody.Info) bool {
	return info.Alert != sipbody.Absent || info.Emergency != sipbody.Absent || info.Peril != sipbody.Absent
}

// IsPriorityCall reports whether a request asks for an emergency or imminent peril call.
func IsPriorityCall(info *sipbody.Info) bool {
	return info.Emergency == sipbody.True || info.Peril == sipbody.True
}
