package document

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

func TestCallPolicyReadsBack(t *testing.T) {
	calls := policy.CallSettings{
		MaxParticipants: 5, MinAffiliated: 2, MaxDuration: time.Hour, HangTimer: 1500 * time.Millisecond,
		Encodings: []string{"AMR-WB", "PCMU"},
	}
	spec := GroupSpec{
		ID: "sip:g@x", Services: service.All[:], Calls: calls, Broadcast: true,
		KeepAffiliated: []ident.URI{"sip:chief@x"}, KeepLastAffiliated: []ident.URI{"sip:medic@x", "sip:driver@x"},
		Members: []MemberSpec{{ID: alice, AffiliationRequired: true, Required: true}, {ID: bob, ReceiveOnly: true}},
	}
	validate(t, groupSchema, spec.XML())
	validateBuilt(t, spec.XML())
	g := readGroup(t, spec.XML())
	video := calls
	video.HangTimer = 0
	if !reflect.DeepEqual(g.Calls[:], []policy.CallSettings{calls, video, {MaxParticipants: 5, MinAffiliated: 2}}) ||
		!g.Broadcast ||
		!slices.Equal(g.KeepAffiliated, spec.KeepAffiliated) || !slices.Equal(g.KeepLastAffiliated, spec.KeepLastAffiliated) {
		t.Errorf("%+v", g)
	}
	for _, svc := range service.All {
		want := []policy.Member{
			{ID: alice, AffiliationRequired: true, Required: svc != service.MCData}, {ID: bob, ReceiveOnly: true},
		}
		if !g.Rosters[svc].Holds(want) {
			t.Errorf("%s: %+v", svc, g.Rosters[svc])
		}
	}
	if readGroup(t, strings.Replace(spec.XML(), "hierarchy>1<", "hierarchy>0<", 1)).Broadcast {
		t.Error("level 0 makes a broadcast group")
	}
}

func TestTimers(t *testing.T) {
	source := GroupSpec{ID: "sip:g@x", Services: service.All[:1], Calls: policy.CallSettings{HangTimer: time.Second}}.XML()
	with := func(text string) string { return strings.Replace(source, "PT1S", text, 1) }
	for text, want := range map[string]time.Duration{
		"PT0S": 0, "PT0.3S": 300 * time.Millisecond, "PT90M": 90 * time.Minute, "P1M": 30 * day,
		"P1Y2DT3H4M5S":                       367*day + 3*time.Hour + 4*time.Minute + 5*time.Second,
		"P" + strings.Repeat("9", 400) + "D": longestDuration,
	} {
		if got := readGroup(t, with(text)).Calls[service.MCPTT].HangTimer; got != want {
			t.Errorf("%.20s is %v, want %v", text, got, want)
		}
	}
	negative := parse(t, with("-PT1S"))
	_, err := ReadGroup(negative, Options{})
	wantViolation(t, err, negative.Line(strings.Index(negative.Source, "-PT1S")), "", "not negative")
}

func TestARegroupBorrowsTheRulesForMembers(t *testing.T) {
	g := readGroup(t, GroupSpec{ID: "sip:g@x", Services: service.All[:1], Rules: []RuleSpec{
		{Actions: policy.JoinCall}, {Users: []ident.User{alice}, Actions: policy.InitiateCall},
	}}.XML())
	g.Rules = append(g.Rules, policy.Rule{
		OtherIdentity: true, Grants: [service.Count]policy.Action{policy.EmergencyAlert},
	})
	for action, want := range map[policy.Action][2]bool{
		policy.JoinCall: {false, true}, policy.InitiateCall: {}, policy.EmergencyAlert: {true, false},
	} {
		got := [...]bool{g.Allows(action, service.MCPTT, bob, noon), g.AllowsMember(action, service.MCPTT, bob, noon)}
		if got != want {
			t.Errorf("action %d as a non-member and as a member: %v", action, got)
		}
	}
}

func TestOnlyADedicatedGroupBindsTheUser(t *testing.T) {
	spec := ProfileSpec{
		Profile: policy.Profile{User: alice, AlertGroup: "sip:a@x", EmergencyGroup: "sip:e@x", PerilGroup: "sip:p@x"},
	}
	for _, svc := range service.All {
		p := readProfile(t, svc, strings.ReplaceAll(spec.XML(svc), dedicatedGroup, "UseCurrentlySelectedGroup"))
		if p.AlertGroup+p.EmergencyGroup+p.PerilGroup != "" {
			t.Errorf("%s: %+v", svc, p)
		}
	}
	spec = ProfileSpec{Profile: policy.Profile{User: alice, Rights: policy.CancelEmergencyAlert}}
	source := strings.Replace(spec.XML(service.MCData), "</Common>",
		`<GroupEmergencyAlert><entry entry-info="DedicatedGroup"><uri-entry>sip:a@x</uri-entry></entry>`+
			`</GroupEmergencyAlert></Common>`, 1)
	validate(t, profileSchema, source)
	if p := readProfile(t, service.MCData, source); p.AlertGroup != "sip:a@x" || !p.Has(policy.CancelEmergency) {
		t.Errorf("%+v", p)
	}
}
