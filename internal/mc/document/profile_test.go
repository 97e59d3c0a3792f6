package document

import (
	"fmt"
	"math"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

func TestSampleProfiles(t *testing.T) {
	for _, svc := range service.All {
		source := sample(t, profileRoot(svc)+".xml")
		validate(t, profileSchema, source)
		want := &policy.Profile{
			Name: "Dave", User: dave, Index: 1, N2: 16, Organization: "Fire Brigade", Rights: policy.RaiseEmergencyAlert,
		}
		if p := readProfile(t, svc, source); !reflect.DeepEqual(p, want) {
			t.Errorf("%s: %+v", svc, p)
		}
	}
}

func TestAffiliationLimit(t *testing.T) {
	for text, want := range map[string]int{"": math.MaxInt, "0": 0, "+07": 7, "99999999999999999999999": math.MaxInt} {
		if text != "" {
			text = `<MaxAffiliationsN2>` + text + `</MaxAffiliationsN2>`
		}
		p := readProfile(t, service.MCPTT, profileWith(service.MCPTT, `<OnNetwork/><OnNetwork>`+text+`</OnNetwork>`))
		if got := p.AffiliationLimit(); got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}

func implicit(ids ...string) string {
	return `<OnNetwork><ImplicitAffiliations><entry><uri-entry>` +
		strings.Join(ids, `</uri-entry></entry><entry><uri-entry>`) +
		`</uri-entry></entry></ImplicitAffiliations></OnNetwork>`
}

func TestProfilesAsClientsWriteThem(t *testing.T) {
	rule := func(conditions, actions string) string {
		return `<cp:ruleset><cp:rule><cp:conditions>` + conditions + `</cp:conditions><cp:actions>` + actions +
			`</cp:actions></cp:rule></cp:ruleset>`
	}
	p := readProfile(t, service.MCPTT, profileWith(service.MCPTT, implicit("a@x", "sip:a@X", "sip:b@x")+
		`<Common><anyExt><user-max-simultaneous-authorizations>3</user-max-simultaneous-authorizations></anyExt></Common>`+
		rule(`<cp:identity><cp:one id="`+alice+`"/></cp:identity>`, `<anyExt><allow-regroup>1</allow-regroup></anyExt>`)+
		rule(`<cp:identity><cp:one id="`+bob+`"/></cp:identity>`, `<x:allow-create-groups>true</x:allow-create-groups>`)+
		rule(`<cp:sphere value="work"/>`, `<allow-request-affiliated-groups>true</allow-request-affiliated-groups>`)))
	if !slices.Equal(p.Implicit, []ident.Group{"sip:a@x", "sip:b@x"}) || p.MaxDevices != 3 ||
		p.Rights != policy.Regroup || p.Disabled {
		t.Errorf("%+v", p)
	}
}

func TestRefusedProfiles(t *testing.T) {
	for _, c := range []struct{ content, phrase, detail string }{
		{
			`<Common><MCPTT-group-call><Priority>256</Priority></MCPTT-group-call></Common>`, PhrasePriority,
			"MCPTT profile of " + alice + ": <Priority> is 256",
		},
		{implicit("patrol"), PhraseURISyntax, `"patrol"`},
		{`<x:allow-create-groups>true</x:allow-create-groups>`, "", "directly in <actions> of a user profile"},
	} {
		doc := parse(t, profileWith(service.MCPTT, c.content))
		validate(t, profileSchema, doc.Source)
		_, err := ReadProfile(service.MCPTT, doc, Options{})
		wantViolation(t, err, 2, c.phrase, c.detail)
		if _, err := ReadProfile(service.MCPTT, doc, Options{Stored: true}); err != nil {
			t.Errorf("stored: %v", err)
		}
	}
	source := profileWith(service.MCPTT, "")
	_, err := ReadProfile(service.MCData, parse(t, source), Options{})
	wantViolation(t, err, 1, "", "<mcdata-user-profile>")
	_, err = ReadProfile(service.MCPTT, parse(t, strings.Replace(source, alice, "alice", 1)), Options{})
	wantViolation(t, err, 1, PhraseProfileURI, "XUI-URI")
}

// withPrefix moves the elements of a profile from the default namespace to a prefix.
func withPrefix(source string) string {
	source = regexp.MustCompile(`<(/?)([\w-]+[ />])`).ReplaceAllString(source, "<${1}up:$2")
	return strings.Replace(source, `xmlns="`, `xmlns="urn:other" xmlns:up="`, 1)
}

func TestWithGroups(t *testing.T) {
	groups := []*policy.Group{{ID: "sip:a@x"}, {ID: "sip:b&c@x", Name: awkward}, {ID: "sip:d@x"}}
	for _, svc := range service.All {
		listing := ProfileSpec{Profile: policy.Profile{User: alice, Groups: []ident.Group{"sip:a@X"}}}.XML(svc)
		sources := []string{listing, "\uFEFF" + strings.ReplaceAll(listing, "\n", "\r\n"), sample(t, profileRoot(svc)+".xml")}
		for _, content := range []string{
			`<Status>1</Status>`, `<Common/><cp:ruleset/>`, `<OnNetwork index="a/>" />`,
			`<OnNetwork><!-- none --></OnNetwork>`,
		} {
			sources = append(sources, profileWith(svc, content))
		}
		if svc == service.MCPTT {
			sources = append(sources, profileWith(svc, `<OnNetwork/><OnNetwork><MCPTTGroupInfo/></OnNetwork>`))
		}
		for _, plain := range sources {
			checkServed(t, svc, plain, groups)
			checkServed(t, svc, withPrefix(plain), groups)
		}
	}
}

func checkServed(t *testing.T, svc service.ID, stored string, groups []*policy.Group) {
	t.Helper()
	served := WithGroups(svc, parse(t, stored), groups, settingsForTest)
	validate(t, profileSchema, served)
	doc := parse(t, served)
	var got []string
	for _, e := range listedGroups(svc, doc.Root) {
		name := e.Parent.Child(e.Name.Space, "display-name").Value()
		got = append(got, e.Parent.Get("index")+strings.ToLower(e.Value())+name)
	}
	want := []string{"1001sip:a@x", "1002sip:b&c@x" + awkward, "1003sip:d@x"}
	if strings.Contains(strings.ToLower(stored), "sip:a@x") {
		want = []string{"1001sip:b&c@x" + awkward, "1002sip:d@x", "1sip:a@x"}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the groups are %q in\n%s", got, served)
	}
	same := 0
	for stored[same] == served[same] {
		same++
	}
	if !strings.HasSuffix(served, strings.TrimPrefix(stored[same:], "/>")) {
		t.Errorf("more than one place differs between\n%s\nand\n%s", stored, served)
	}
	// An element that was written as <a/> has got an end tag.
	endTags := regexp.MustCompile(`</[\w:]+>|/`)
	if back, _ := WithoutDerived(svc, doc); endTags.ReplaceAllString(back, "") != endTags.ReplaceAllString(stored, "") {
		t.Errorf("without its derived groups\n%s\nbecame\n%s", stored, back)
	}
	if again := WithGroups(svc, doc, groups, settingsForTest); again != served {
		t.Errorf("a complete profile became\n%s", again)
	}
}

func BenchmarkReadProfile(b *testing.B) {
	spec := ProfileSpec{Profile: policy.Profile{User: alice, Rights: policy.AllRights}}
	for i := range 5 {
		spec.Groups = append(spec.Groups, ident.Group(fmt.Sprintf("sip:group%d@mcx.example", i)))
	}
	doc := parse(b, spec.XML(service.MCPTT))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := ReadProfile(service.MCPTT, doc, Options{Stored: true}); err != nil {
			b.Fatal(err)
		}
	}
}
