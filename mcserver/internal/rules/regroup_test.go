package rules

import (
	"testing"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

var mcptt = [service.Count]bool{service.MCPTT: true}

func TestMayBePreconfigured(t *testing.T) {
	for want, g := range map[refuse.Rule]*policy.Group{
		allowed:                  {Services: mcptt, PreconfiguredOnly: true},
		refuse.RuleNoGroup:       nil,
		refuse.RuleNoService:     {},
		refuse.RuleGroupDisabled: {Services: mcptt, Disabled: true},
		refuse.RuleTemporary:     {Services: mcptt, Temporary: true},
	} {
		if got := MayBePreconfigured(g, "a", service.MCPTT); got.Rule != want {
			t.Errorf("got %+v, want %q", got, want)
		}
	}
}

// TS 23.280 10.2.4.4, with the warnings of TS 24.379 4.4.
func TestMayBeConstituent(t *testing.T) {
	regrouped := &policy.Group{Services: mcptt, Regrouped: []policy.RegroupMark{{Into: "b"}}}
	for name, c := range map[string]struct {
		group   *policy.Group
		status  policy.Status
		warning refuse.Warning
		rule    refuse.Rule
	}{
		"an ordinary group": {group: groupOf("a")},
		"no group":          {warning: refuse.NoGroupDocument, rule: refuse.RuleNoGroup},
		"another service":   {group: &policy.Group{}, warning: refuse.NoGroupDocument, rule: refuse.RuleNoService},
		"disabled": {
			group: fakeLookup{}.Group("disabled"), warning: refuse.GroupDisabled, rule: refuse.RuleGroupDisabled,
		},
		"temporary": {
			group: &policy.Group{Services: mcptt, Temporary: true}, warning: refuse.Forbidden, rule: refuse.RuleTemporary,
		},
		"only preconfigured": {
			group:   &policy.Group{Services: mcptt, PreconfiguredOnly: true},
			warning: refuse.Forbidden, rule: refuse.RulePreconfigured,
		},
		"regrouped at the GMS": {regrouped, policy.Status{}, refuse.GroupRegrouped, refuse.RuleRegrouped},
		"regrouped at the server": {
			groupOf("a"), policy.Status{RegroupedInto: "b"}, refuse.GroupRegrouped, refuse.RuleRegrouped,
		},
	} {
		var g *model.Group
		if c.group != nil {
			g = &model.Group{Group: c.group, Service: service.MCPTT}
		}
		if warning, why := MayBeConstituent(g, "a", c.status, false); warning != c.warning || why.Rule != c.rule {
			t.Errorf("%s: got %v, %+v", name, warning, why)
		}
	}
}

func TestOnlyAnEmergencyInAnyServiceKeepsAGroupFromARegroup(t *testing.T) {
	for _, svc := range service.All {
		for _, c := range []struct {
			state            policy.EmergencyState
			allowInEmergency bool
			want             refuse.Warning
		}{
			{state: policy.Normal},
			{state: policy.InPeril},
			{state: policy.InEmergency, want: refuse.ConstituentInEmergency},
			{state: policy.InEmergency, allowInEmergency: true},
		} {
			var status policy.Status
			status.Emergency[svc].State = c.state
			if got, _ := MayBeConstituent(&model.Group{Group: groupOf("a")}, "a", status, c.allowInEmergency); got != c.want {
				t.Errorf("%+v in %s: got %v", c, svc, got)
			}
		}
	}
}
