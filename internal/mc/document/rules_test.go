package document

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

var noon = time.Date(2030, time.June, 1, 12, 0, 0, 0, time.UTC)

// ruleset returns a rule for each set of conditions. The first allows joining a
// call, and the others say false to that.
func ruleset(conditions ...string) string {
	var rules strings.Builder
	for i, c := range conditions {
		fmt.Fprintf(&rules, `<cp:rule id="r%d"><cp:conditions>%s</cp:conditions><cp:actions>`+
			`<join-handling>%t</join-handling></cp:actions></cp:rule>`, i, c, i == 0)
	}
	return `<cp:ruleset>` + rules.String() + `</cp:ruleset>`
}

func period(from, until string) string {
	return `<cp:from>` + from + `</cp:from><cp:until>` + until + `</cp:until>`
}

func TestConditionsOnUsersAndTime(t *testing.T) {
	const everyone, other = "alice bob erin +15550100", `<ocp:other-identity/>`
	identity := func(s string) string { return `<cp:identity>` + s + `</cp:identity>` }
	during := func(from, until string) string { return `<cp:validity>` + period(from, until) + `</cp:validity>` }
	external := `<ocp:external-list><ocp:entry anc="http://h/resource-lists/users/sip:a@x/index"/></ocp:external-list>`
	for _, c := range []struct{ rules, want string }{
		{ruleset(""), everyone},
		{ruleset("", ""), everyone},
		{ruleset(`<is-list-member/>`), "alice"},
		{
			ruleset(identity(`<cp:one id="SIP:bob@MCX.example"/><cp:one id="tel:+1-555-0100"/>` +
				`<cp:one id="mailto:alice@mcx.example"/>`)),
			"bob +15550100",
		},
		{ruleset(identity(`<cp:one id="` + bob + `"><g:unknown/></cp:one><cp:many><g:unknown/></cp:many>`)), ""},
		{ruleset(identity(`<cp:many/>`)), everyone},
		{ruleset(identity(`<cp:many domain=""/>`)), ""},
		{ruleset(identity(`<cp:many domain="MCX.example"><cp:except id="` + alice + `"/></cp:many>`)), "bob"},
		{ruleset(identity(`<cp:many><cp:except domain="mcx.example"/></cp:many>`)), "erin +15550100"},
		{ruleset(other), everyone},
		{ruleset(other, `<is-list-member/>`, identity(`<cp:one id="`+bob+`"/>`)), "erin +15550100"},
		{ruleset(other, identity(`<cp:many domain="mcx.example"><cp:except id="`+bob+`"/></cp:many>`)), "erin +15550100"},
		{ruleset(other, external), ""},
		{ruleset(external), ""},
		{ruleset(`<ocp:anonymous-request/>`), ""},
		{ruleset(`<cp:sphere value="work"/>`), ""},
		{ruleset(`<g:unknown/>`), ""},
		{ruleset(`<is-list-member/>` + during("2030-06-01T12:00:00Z", "2030-06-01T12:00:00.5Z")), "alice"},
		{ruleset(during("2030-06-01T11:00:00", "2030-06-01T12:00:00")), ""},
		{ruleset(during("2030-06-01T17:29:00+05:30", "2030-06-01T08:31:00-03:30")), everyone},
		{ruleset(during("2030-06-01T08:31:00-03:30", "2031-01-01T00:00:00Z")), ""},
		{ruleset(during("2030-05-31T24:00:00Z", "123456-01-01T00:00:00Z")), everyone},
		{
			ruleset(during("2030-01-01T00:00:00Z", "2031-01-01T00:00:00Z") +
				during("2020-01-01T00:00:00Z", "2021-01-01T00:00:00Z")),
			"",
		},
	} {
		source := groupWith(`<list><entry uri="` + alice + `"/></list>` + c.rules)
		validate(t, groupSchema, source)
		g := readGroup(t, source)
		var allowed []string
		for _, user := range []ident.User{alice, bob, "sip:erin@partner.example", "tel:+15550100"} {
			if g.Allows(policy.JoinCall, service.MCPTT, user, noon) {
				allowed = append(allowed, ident.URI(user).Name())
			}
			if g.Allows(policy.JoinCall|policy.InitiateCall, service.MCPTT, user, noon) {
				t.Errorf("%s lets %s start a call", c.rules, user)
			}
		}
		if got := strings.Join(allowed, " "); got != c.want {
			t.Errorf("%s allows %q, want %q", c.rules, got, c.want)
		}
	}
}

func TestConditionsOnServices(t *testing.T) {
	const video = `<oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcvideo"/>`
	for condition, want := range map[string]serviceSet{
		`<oxe:service-list>` + video + `<oxe:service enabler="poc"/></oxe:service-list>`: onlyMCVideo,
		`<oxe:service-list><oxe:all-services-except>` + video + `</oxe:all-services-except></oxe:service-list>`: {
			true, false, true,
		},
		`<oxe:media-list><g:mcptt-speech/></oxe:media-list>`:                                         onlyMCPTT,
		`<oxe:media-list><oxe:all-media-except/></oxe:media-list>`:                                   allServices,
		`<oxe:media-list><oxe:all-media-except><oxe:audio/></oxe:all-media-except></oxe:media-list>`: {},
	} {
		source := groupWith(ruleset(condition))
		validate(t, groupSchema, source)
		for _, svc := range service.All {
			if readGroup(t, source).Allows(policy.JoinCall, svc, alice, noon) != want[svc] {
				t.Errorf("%s in %s: want %t", condition, svc, want[svc])
			}
		}
	}
}

func TestAnActionHoldsForItsOwnService(t *testing.T) {
	g := readGroup(t, sample(t, "group-full.xml"))
	for svc, want := range [...]bool{true, true, false} {
		if g.Allows(policy.EmergencyCall, service.ID(svc), bob, noon) != want {
			t.Errorf("%s: want %t", service.ID(svc), want)
		}
	}
}

func TestNextValidityChange(t *testing.T) {
	g := readGroup(t, groupWith(ruleset(`<cp:validity>`+period("2030-06-01T15:00:00Z", "2030-06-01T16:00:00Z")+
		period("2030-06-01T12:00:00Z", "2030-06-01T13:00:00Z")+`</cp:validity>`)))
	var hours []int
	for now := g.NextValidityChange(noon); !now.IsZero(); now = g.NextValidityChange(now) {
		hours = append(hours, now.Hour())
	}
	if got := fmt.Sprint(hours); got != "[13 15 16]" {
		t.Errorf("the rules change at %s", got)
	}
}
