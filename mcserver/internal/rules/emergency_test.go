package rules

import (
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/refuse"
)

// Each request needs its own right in the profile, and its own action in the group (TS 24.379 6.3.3.1.13).
func TestWhoMayStartAnEmergency(t *testing.T) {
	var now time.Time
	for kind, k := range map[string]struct {
		right     policy.Right
		action    policy.Action
		dedicated func(*policy.Profile) *ident.Group
		check     func(Requester) refuse.Reason
	}{
		"emergency": {
			policy.MakeEmergencyCall, policy.EmergencyCall,
			func(p *policy.Profile) *ident.Group { return &p.EmergencyGroup },
			func(r Requester) refuse.Reason { return r.MayEnterState(policy.InEmergency, now) },
		},
		"imminent peril": {
			policy.MakeImminentPerilCall, policy.ImminentPerilCall,
			func(p *policy.Profile) *ident.Group { return &p.PerilGroup },
			func(r Requester) refuse.Reason { return r.MayEnterState(policy.InPeril, now) },
		},
		"alert": {
			policy.RaiseEmergencyAlert, policy.EmergencyAlert,
			func(p *policy.Profile) *ident.Group { return &p.AlertGroup },
			func(r Requester) refuse.Reason { return r.MayRaiseAlert(now) },
		},
	} {
		for name, c := range map[string]struct {
			rights    policy.Right
			actions   policy.Action
			dedicated ident.Group
			want      refuse.Rule
		}{
			"the right and the action":   {k.right, k.action, "", allowed},
			"every other right":          {^k.right, k.action, "", refuse.RuleNoRight},
			"every other action":         {k.right, ^k.action, "", refuse.RuleNoRight},
			"dedicated to this group":    {k.right, k.action, "a", allowed},
			"dedicated to a constituent": {k.right, k.action, "b", allowed},
			"dedicated to another group": {k.right, k.action, "c", refuse.RuleNoRight},
		} {
			profile := &policy.Profile{Rights: c.rights, EmergencyGroup: "c", PerilGroup: "c", AlertGroup: "c"}
			*k.dedicated(profile) = c.dedicated
			r := bobIn(profile, c.actions)
			r.Group.Constituents = []ident.Group{"b"}
			if got := k.check(r); got.Rule != c.want || got.Refused() && got.Group != "a" {
				t.Errorf("%s, %s: got %+v", kind, name, got)
			}
		}
	}
}

func TestCancellingNeedsOnlyItsOwnRight(t *testing.T) {
	for right, check := range map[policy.Right]func(Requester) refuse.Reason{
		policy.CancelEmergency:      func(r Requester) refuse.Reason { return r.MayCancelState(policy.InEmergency) },
		policy.CancelImminentPeril:  func(r Requester) refuse.Reason { return r.MayCancelState(policy.InPeril) },
		policy.CancelEmergencyAlert: Requester.MayCancelAlert,
	} {
		for rights, want := range map[policy.Right]refuse.Rule{right: allowed, ^right: refuse.RuleNoRight} {
			if got := check(bobIn(&policy.Profile{Rights: rights}, 0)); got.Rule != want {
				t.Errorf("right %b with %b: got %+v", right, rights, got)
			}
		}
	}
}

// Indicators are written as emergency, alert and peril, each absent (-), false (f) or true (t).
var flagLetters = map[sipbody.Flag]string{sipbody.Absent: "-", sipbody.False: "f", sipbody.True: "t"}

func indicators(info *sipbody.Info) string {
	return flagLetters[info.Emergency] + flagLetters[info.Alert] + flagLetters[info.Peril]
}

// TS 24.379 6.3.3.1.17.
func TestEveryCombinationOfIndicators(t *testing.T) {
	valid := []string{"---", "--f", "--t", "tf-", "tt-", "f--", "ff-"}
	for emergency := range flagLetters {
		for alert := range flagLetters {
			for peril := range flagLetters {
				info := &sipbody.Info{Emergency: emergency, Alert: alert, Peril: peril}
				name := indicators(info)
				priority := strings.HasPrefix(name, "t") || strings.HasSuffix(name, "t")
				got := [...]bool{ValidIndicators(info), HasIndicator(info), IsPriorityCall(info)}
				if want := [...]bool{slices.Contains(valid, name), name != "---", priority}; got != want {
					t.Errorf("%s: valid, present and priority are %v, want %v", name, got, want)
				}
			}
		}
	}
}

func TestIndicateChange(t *testing.T) {
	for _, c := range []struct {
		was, now policy.EmergencyState
		want     string
	}{
		{policy.Normal, policy.InEmergency, "t--"},
		{policy.Normal, policy.InPeril, "--t"},
		{policy.InPeril, policy.InEmergency, "t--"},
		{policy.InEmergency, policy.Normal, "f--"},
		{policy.InPeril, policy.Normal, "--f"},
	} {
		if info := IndicateChange(c.was, c.now); indicators(&info) != c.want {
			t.Errorf("%+v: got %s", c, indicators(&info))
		}
	}
}
