package document

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/testenv"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
)

const (
	alice = "sip:alice@mcx.example"
	bob   = "sip:bob@mcx.example"
	carol = "sip:carol@mcx.example"
	dave  = "sip:dave@mcx.example"

	groupSchema   = "xcap/group.xsd"
	profileSchema = "xcap/user-profile.xsd"
)

func parse(t testing.TB, source string) *xmltree.Document {
	t.Helper()
	doc, err := xmltree.Parse(source)
	if err != nil {
		t.Fatalf("%v\n%s", err, source)
	}
	return doc
}

func sample(t testing.TB, name string) string {
	t.Helper()
	body, err := os.ReadFile(filepath.Join(testenv.Root(), "testdata", "documents", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(body)
}

func readGroup(t testing.TB, source string) *policy.Group {
	t.Helper()
	g, err := ReadGroup(parse(t, source), Options{})
	if err != nil {
		t.Fatalf("%v\n%s", err, source)
	}
	return g
}

func readProfile(t testing.TB, svc service.ID, source string) *policy.Profile {
	t.Helper()
	p, err := ReadProfile(svc, parse(t, source), Options{})
	if err != nil {
		t.Fatalf("%v\n%s", err, source)
	}
	return p
}

// validateOurs checks a document as the server does before it reads one.
func validateOurs(t *testing.T, source string) {
	t.Helper()
	if err := schemas.Validate(parse(t, source)); err != nil {
		t.Errorf("%v\n%s", err, source)
	}
}

// validateBuilt is validateOurs for what must also draw no warning.
func validateBuilt(t *testing.T, source string) {
	t.Helper()
	validateOurs(t, source)
	if unknown := schemas.Warnings(parse(t, source)); len(unknown) > 0 {
		t.Errorf("%v\n%s", unknown, source)
	}
}

// validate checks a document against our schemas and against the reference schema.
func validate(t *testing.T, schema, source string) {
	t.Helper()
	validateOurs(t, source)
	testenv.Validate(t, schema, []byte(source))
}

func wantViolation(t *testing.T, err error, line int, phrase, detail string) {
	t.Helper()
	v, ok := errors.AsType[*Violation](err)
	if !ok || v.Line != line || v.Phrase != phrase || !strings.Contains(v.Detail, detail) {
		t.Errorf("got %#v, want line %d, phrase %q and %q", err, line, phrase, detail)
	}
}

const enablers = `<oxe:supported-services><oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcptt"/>` +
	`<oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcvideo"/>` +
	`<oxe:service enabler="urn:urn-7:3gpp-service.ims.icsi.mcdata"/></oxe:supported-services>`

// groupWith returns a group of all services, whose content starts on line 2.
func groupWith(content string) string {
	return `<group xmlns="` + ListServiceNS + `" xmlns:g="` + GroupInfoNS + `" xmlns:x="` + ExtensionNS +
		`" xmlns:cp="` + commonPolicyNS +
		`" xmlns:ocp="` + omaPolicyNS + `" xmlns:oxe="` + omaExtensionsNS + `"><list-service uri="sip:g@mcx.example">` +
		"\n" + content + enablers + `</list-service></group>`
}

// profileWith returns Alice's profile, whose content starts on line 2.
func profileWith(svc service.ID, content string) string {
	return `<` + profileRoot(svc) + ` xmlns="` + svc.Names().ProfileNS + `" xmlns:cp="` + commonPolicyNS +
		`" xmlns:x="` + ExtensionNS +
		`" XUI-URI="` + alice + `" user-profile-index="1">` + "\n" + content + `</` + profileRoot(svc) + `>`
}

// FuzzRead feeds the readers trees that no schema has checked.
func FuzzRead(f *testing.F) {
	for _, name := range []string{"group.xml", "group-full.xml", "mcptt-user-profile.xml", "mcdata-user-profile.xml"} {
		f.Add(sample(f, name))
	}
	f.Fuzz(func(t *testing.T, source string) {
		doc, err := xmltree.Parse(source)
		if err != nil {
			return
		}
		_, written := ReadGroup(doc, Options{})
		if _, stored := ReadGroup(doc, Options{Stored: true}); written == nil && stored != nil {
			t.Errorf("an accepted group does not load: %v", stored)
		}
		for _, svc := range service.All {
			if _, err := ReadProfile(svc, doc, Options{}); err == nil {
				served := WithGroups(svc, doc, []*policy.Group{{ID: "sip:new@mcx.example"}}, Settings{})
				if len(readProfile(t, svc, served).Groups) == 0 {
					t.Errorf("no group was added:\n%s", served)
				}
			}
		}
	})
}
