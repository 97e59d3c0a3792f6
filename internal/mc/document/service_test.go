package document

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

func TestServiceConfigurationsReadBack(t *testing.T) {
	spec := ServiceSpec{System: settingsForTest, GroupTimeLimit: 30 * time.Minute, Aliases: []AliasSpec{
		{ID: "sip:chief@mcx.example", Users: []ident.User{alice, bob, carol}, MaxActivations: 1, AllowTakeover: true},
		{ID: "sip:driver@mcx.example", Users: []ident.User{bob, carol}},
	}}
	want := policy.ServiceConfig{
		GroupTimeLimit: spec.GroupTimeLimit, EmergencyPriority: "mcpttp.15", PerilPriority: "mcpttp.10",
		NormalPriority: "mcpttp.0",
		Aliases: map[ident.URI]*policy.Alias{
			"sip:chief@mcx.example": {
				Users: map[ident.User]bool{alice: true, bob: true, carol: true}, MaxActivations: 1, AllowTakeover: true,
			},
			"sip:driver@mcx.example": {Users: map[ident.User]bool{bob: true, carol: true}, MaxActivations: 2},
		},
	}
	check := func(svc service.ID, source string) {
		t.Helper()
		validateBuilt(t, source)
		if got, err := ReadServiceConfig(svc, parse(t, source), Options{}); err != nil || !reflect.DeepEqual(*got, want) {
			t.Errorf("%s: %+v, %v from\n%s", svc, got, err, source)
		}
	}
	validate(t, "xcap/rel13-mcptt-service-config.xsd", sample(t, ServiceConfigName))
	check(service.MCPTT, sample(t, ServiceConfigName))
	for _, svc := range service.All {
		check(svc, spec.XML(svc))
		want.GroupTimeLimit = 0 // which only the first has
	}
}

func TestInvalidServiceConfigurations(t *testing.T) {
	for _, c := range []struct{ from, to, at, phrase, detail string }{
		{"sip:driver@", "sip:chief@", "</functional-alias-entry>\n ", PhraseDuplicate, "two entries"},
		{"sip:alice@mcx.example", "alice", "<entry index=\"1\">\n ", PhraseURISyntax, "uri-entry"},
		{">15<", ">15&#13;&#10;X: y<", "<emergency-resource-priority>", "", "two tokens"},
		{"PT1800S", "-P1D", "-P1D", "", "not negative"},
	} {
		doc := parse(t, strings.Replace(sample(t, ServiceConfigName), c.from, c.to, 1))
		_, err := ReadServiceConfig(service.MCPTT, doc, Options{})
		wantViolation(t, err, doc.Line(strings.Index(doc.Source, c.at)+len(c.at)), c.phrase, c.detail)
		stored, err := ReadServiceConfig(service.MCPTT, doc, Options{Stored: true})
		if err != nil || strings.Contains(stored.EmergencyPriority, "\n") {
			t.Errorf("as a stored document it reads as %+v, %v", stored, err)
		}
	}
}
