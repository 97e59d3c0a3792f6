package policy

import (
	"testing"

	"mcxd/internal/mc/service"
)

func TestCheckConstituent(t *testing.T) {
	t.Parallel()
	var (
		voice     = [service.Count]bool{service.MCPTT: true}
		regrouped = []RegroupMark{{Into: "sip:tmp@a.example"}}
		emergency = [service.Count]Emergency{service.MCVideo: {State: InEmergency}}
		peril     = [service.Count]Emergency{service.MCPTT: {State: InPeril}}
		busy      = Status{RegroupedInto: "sip:regroup@a.example", Emergency: emergency}
	)
	// From "temporary" on, each case also has the faults of the later ones, which fixes the order.
	for _, c := range []struct {
		name   string
		group  *Group
		status Status
		allow  bool
		want   ConstituentCause
	}{
		{"no group", nil, busy, false, ConstituentUnknown},
		{
			"temporary", &Group{Temporary: true, Disabled: true, PreconfiguredOnly: true, Regrouped: regrouped},
			busy, false, ConstituentTemporary,
		},
		{
			"without the service", &Group{Disabled: true, PreconfiguredOnly: true, Regrouped: regrouped},
			busy, false, ConstituentLacksService,
		},
		{
			"disabled", &Group{Services: voice, Disabled: true, PreconfiguredOnly: true, Regrouped: regrouped},
			busy, false, ConstituentDisabled,
		},
		{
			"preconfigured", &Group{Services: voice, PreconfiguredOnly: true, Regrouped: regrouped},
			busy, false, ConstituentPreconfigured,
		},
		{"regrouped at the GMS", &Group{Services: voice, Regrouped: regrouped}, busy, false, ConstituentRegroupedAtGMS},
		{"regrouped at the server", &Group{Services: voice}, busy, true, ConstituentRegroupedAtServer},
		{"regrouped, in emergency", &Group{Services: voice}, busy, false, ConstituentRegroupedAtServer},
		{"in emergency", &Group{Services: voice}, Status{Emergency: emergency}, false, ConstituentInEmergency},
		{"in emergency, allowed", &Group{Services: voice}, Status{Emergency: emergency}, true, MayBeConstituent},
		{"in imminent peril", &Group{Services: voice}, Status{Emergency: peril}, false, MayBeConstituent},
		{"ordinary", &Group{Services: voice}, Status{}, false, MayBeConstituent},
	} {
		if got := CheckConstituent(c.group, c.status, c.allow, service.MCPTT); got != c.want {
			t.Errorf("%s: the cause is %d, want %d", c.name, got, c.want)
		}
	}
	if got := CheckConstituent(&Group{}, Status{}, false); got != MayBeConstituent {
		t.Errorf("with no service needed, the cause is %d", got)
	}
}

func TestInEmergency(t *testing.T) {
	t.Parallel()
	for _, svc := range service.All {
		for state, want := range map[EmergencyState]bool{Normal: false, InPeril: false, InEmergency: true} {
			var status Status
			status.Emergency[svc] = Emergency{State: state, ModifiedBy: alice}
			if got := status.InEmergency(); got != want {
				t.Errorf("%q in %s: InEmergency is %t", state, svc, got)
			}
		}
	}
}
