package document

import (
	"reflect"
	"slices"
	"testing"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

const awkward = "<Zoë> & \"co\" ]]>\r\n\t'x'"

var settingsForTest = Settings{
	Domain: "mcx.example", XCAPRoot: "http://127.0.0.1:8080/xcap-root", GMS: "sip:gms@mcx.example",
	CMS:  "sip:cms@mcx.example",
	PSIs: [...]ident.URI{"sip:mcptt@mcx.example", "sip:mcvideo@mcx.example", "sip:mcdata@mcx.example"}, MaxDevices: 8,
}

func TestABuiltGroupReadsBack(t *testing.T) {
	spec := GroupSpec{
		ID: "sip:a/b&c@mcx.example", Name: awkward, Services: service.All[:], Disabled: true, PreconfiguredOnly: true,
		Members: []MemberSpec{{ID: alice, Name: awkward, ParticipantType: awkward, Priority: 255}, {ID: bob}},
		Rules: []RuleSpec{
			{Actions: policy.EmergencyAlert}, {Users: []ident.User{carol}, Actions: policy.GetAffiliationList},
		},
		Settings: policy.Settings{Priority: 9, Prearranged: true, ProtectMedia: true}, MaxMembers: 2,
		Subordinates: []ident.Group{"sip:s@x"},
		Permitted:    [][]geo.Point{{{Lat: -1, Lon: -1}, {Lat: 1, Lon: 0}, {Lat: -1, Lon: 1}}},
	}
	validate(t, groupSchema, spec.XML())
	validateBuilt(t, spec.XML())
	g := readGroup(t, spec.XML())
	if g.ID != spec.ID || g.Name != awkward || !g.Disabled || !g.PreconfiguredOnly || g.MaxMembers != 2 ||
		g.Settings[service.MCVideo] != spec.Settings ||
		!slices.Equal(g.Subordinates, spec.Subordinates) || !g.Permitted.Contains(geo.Point{}) || g.Mandatory != nil {
		t.Errorf("%+v", g)
	}
	for _, svc := range service.All {
		member, _ := g.Member(svc, alice)
		if member != (policy.Member{ID: alice, ParticipantType: awkward, Priority: 255}) ||
			!g.Allows(policy.EmergencyAlert, svc, bob, noon) ||
			!g.Allows(policy.GetAffiliationList, svc, carol, noon) || g.Allows(policy.GetAffiliationList, svc, bob, noon) {
			t.Errorf("%s: %+v under %+v", svc, member, g.Rules)
		}
	}
	got, want := spec.Path(alice), "org.openmobilealliance.groups/users/sip:alice@mcx.example/a%2Fb&c.xml"
	if got != want {
		t.Errorf("the path is %s, want %s", got, want)
	}
}

func TestABuiltProfileReadsBack(t *testing.T) {
	lacks := [service.Count]policy.Right{service.MCVideo: policy.ManageUserAliases}
	for _, svc := range service.All {
		for _, want := range []policy.Profile{
			{User: alice, Index: 1, Organization: "x", PerilGroup: "sip:p@x"},
			{User: "tel:+15550100", Index: 1, Organization: awkward, ZeroN2: true, Rights: policy.CreateGroups},
			{
				User: alice, Index: 2, N2: 3, MaxDevices: 4, Preselected: true, Disabled: true,
				Rights: policy.AllRights &^ lacks[svc],
				Groups: []ident.Group{"sip:a@x", "sip:b@x"}, Implicit: []ident.Group{"sip:b@x"},
				Aliases:      []ident.URI{"sip:chief@x", "sip:driver@x"},
				Organization: "x", MaxCalls: 6, AlertGroup: "sip:a@x", EmergencyGroup: "sip:e@x", PerilGroup: "sip:p@x",
			},
		} {
			want.Name = awkward
			source := ProfileSpec{Profile: want, Name: awkward, ParticipantType: awkward}.XML(svc)
			validate(t, profileSchema, source)
			validateBuilt(t, source)
			if got := readProfile(t, svc, source); !reflect.DeepEqual(*got, want) {
				t.Errorf("%s: got %+v, want %+v", svc, *got, want)
			}
			if path(parse(t, source).Root, svc.Names().ProfileNS, "Common", "MissionCriticalOrganization")[0].Value() == "" {
				t.Errorf("no organisation in\n%s", source)
			}
		}
	}
}

func TestConfiguration(t *testing.T) {
	s := settingsForTest
	want := func(body string, u Usage, value string, steps ...string) {
		t.Helper()
		validateBuilt(t, body)
		root := parse(t, body).Root
		found := path(root, u.Namespace, steps...)
		if !root.Is(u.Namespace, u.Root) || len(found) != 1 || found[0].Value() != value {
			t.Errorf("%v is not %q in\n%s", steps, value, body)
		}
	}
	validate(t, profileSchema, s.InitialConfig())
	want(s.InitialConfig(), InitialConfigUsage(), s.XCAPRoot, "on-network", "GMS-XCAP-root-URI")
	want(s.InitialConfig(), InitialConfigUsage(), "false", "on-network", "confidentiality-protection-enabled")
	validate(t, "xcap/rel13-mcptt-service-config.xsd", s.ServiceConfig(service.MCPTT))
	ueConfig, _ := s.UEConfig(service.MCPTT)
	validate(t, "xcap/rel13-mcptt-ue-config.xsd", ueConfig)

	for _, svc := range service.All {
		want(s.InitialConfig(), InitialConfigUsage(), string(s.PSIs[svc]), "on-network", "anyExt",
			svc.Names().Title+"-Service-Details", "Server-URI")
		body, u := s.ServiceConfig(svc), ServiceConfigUsage(svc)
		want(body, u, "false", "service-configuration-params", "on-network", "signalling-protection", "integrity-protection")
		want(body, u, "8", "service-configuration-params", "on-network", "anyExt", "max-simultaneous-authorizations")
		if u, ok := UEConfigUsage(svc); ok {
			body, _ := s.UEConfig(svc)
			want(body, u, "false", "on-network", "Relay-Service")
		}
	}
}
