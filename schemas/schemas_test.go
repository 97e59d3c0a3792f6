package schemas

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/xml/xmltree"
	"mcxd/internal/xml/xsd"
)

func parse(t testing.TB, source string) *xmltree.Document {
	t.Helper()
	doc, err := xmltree.Parse(source)
	if err != nil {
		t.Fatalf("%v\n%.2000s", err, source)
	}
	return doc
}

func parseFile(t testing.TB, path string) *xmltree.Document {
	t.Helper()
	source, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return parse(t, string(source))
}

// seeds returns valid documents that together use every element of the standards.
func seeds(t testing.TB) map[string]*xmltree.Document {
	paths, _ := filepath.Glob("testdata/*.xml")
	if len(paths) == 0 {
		t.Fatal("there are no seed documents")
	}
	docs := map[string]*xmltree.Document{}
	for _, path := range paths {
		docs[filepath.Base(path)] = parseFile(t, path)
	}
	return docs
}

// group puts content on line 2 of a group document.
func group(content string) string {
	return `<group xmlns="urn:oma:xml:poc:list-service" xmlns:g="urn:3gpp:ns:mcpttGroupInfo:1.0"` +
		` xmlns:rl="urn:ietf:params:xml:ns:resource-lists" xmlns:cp="urn:ietf:params:xml:ns:common-policy"` +
		` xmlns:m="urn:mcxd:ns:ext:1.0" xmlns:k="urn:3gpp:ns:mcpttGKTP:1.0"><list-service uri="sip:g@mcx.example">` +
		"\n" + content + "</list-service></group>"
}

func profile(content string) string {
	return `<mcptt-user-profile xmlns="urn:3gpp:mcptt:user-profile:1.0" XUI-URI="sip:a@x" user-profile-index="0">` +
		"\n" + content + "</mcptt-user-profile>"
}

func serviceConfig(service, content string) string {
	return `<service-configuration-info xmlns="urn:3gpp:ns:` + service + `ServiceConfig:1.0">` + content +
		`</service-configuration-info>`
}

func TestSeedsAreClean(t *testing.T) {
	for name, seed := range seeds(t) {
		if err, warnings := Validate(seed), Warnings(seed); err != nil || warnings != nil {
			t.Errorf("%s: %v %v", name, err, warnings)
		}
	}
}

func TestErrorsSayWhereAndWhat(t *testing.T) {
	statuses := func(n int) string {
		return group("<g:mcdata-enhanced-status-operational-values>" + strings.Repeat("<g:anyExt/>", n) +
			"</g:mcdata-enhanced-status-operational-values>")
	}
	for _, c := range []struct{ source, want string }{
		{group("<list>\r\n<entry/></list>"), "line 3: <entry>: attribute uri is required"},
		{group(`<list><entry uri="a" url="b"/></list>`), "line 2: <entry>: attribute url is not allowed; expected uri"},
		{group(`<list><entry uri="sip:100%"/></list>`), `line 2: <entry>: attribute uri: expected a URI, found "sip:100%"`},
		{group(`<list><rl:entry uri="a"/></list>`),
			"line 2: <rl:entry>: not allowed here; expected <entry> in namespace urn:oma:xml:poc:list-service, " +
				"<external> in namespace urn:oma:xml:poc:list-service or the end of <list>"},
		{group(`<list>bob</list>`), `line 2: <list>: expected only elements inside, found the text "bob"`},
		{
			group(`<g:user-priority>256</g:user-priority>`),
			`line 2: <g:user-priority>: expected a whole number from 0 to 255, found "256"`,
		},
		{group(`<g:protect-media>no</g:protect-media>`), `line 2: <g:protect-media>: expected true or false, found "no"`},
		{group(`<g:owner><b/></g:owner>`), "line 2: <g:owner>: expected text, found the element <b>"},
		{
			group(`<g:on-network-disabled>false</g:on-network-disabled>`),
			"line 2: <g:on-network-disabled>: it must be empty, without even white space",
		},
		{
			group("<g:on-network-temporary>\n</g:on-network-temporary>"),
			"line 3: <g:on-network-temporary>: it ends too early; expected <constituent-MCPTT-group-IDs>",
		},
		{
			group("<cp:ruleset><cp:rule id='a'/>\n<cp:rule id='a'/></cp:ruleset>"),
			`line 3: <cp:rule>: attribute id: "a" must be unique, but line 2 has it too`,
		},
		{
			group(`<m:max-members>0</m:max-members>`),
			`line 2: <m:max-members>: expected a whole number of at least 1, found "0"`,
		},
		{
			group(`<k:GKTPs><k:GMK-GKTPs><k:GKTP id="1">key</k:GKTP></k:GMK-GKTPs></k:GKTPs>`),
			`line 2: <k:GKTP>: expected pairs of hexadecimal digits, found "key"`,
		},
		{
			statuses(65537),
			"line 2: <g:mcdata-enhanced-status-operational-values>: expected at most 65536 elements inside, found 65537",
		},
		{
			serviceConfig("mcdata", "<service-configuration-params/>"),
			"line 1: <service-configuration-params>: attribute domain is required",
		},
		{
			`<group/>`,
			"line 1: <group>: no schema has this root in no namespace; " +
				"did you mean <group> in namespace urn:oma:xml:poc:list-service?",
		},
		{`<html xmlns="urn:x"/>`, "line 1: <html>: no schema has this root in namespace urn:x"},
		{statuses(65536), ""},
		{group(`<list><entry uri="sip:a@[2001:db8::1]:5060"/></list><g:user-priority> 7 </g:user-priority>`), ""},
		{
			serviceConfig("mcvideo", `<service-configuration-params domain="x"><on-network/></service-configuration-params>`),
			"",
		},
		{
			`<mcvideo-UE-configuration xmlns="urn:3gpp:mcvideo:mcvideoUEConfig:1.0" domain="x"><common/>` +
				`</mcvideo-UE-configuration>`,
			"",
		},
	} {
		err := Validate(parse(t, c.source))
		if (err != nil) != (c.want != "") || err != nil && err.Error() != c.want {
			t.Errorf("got  %v\nwant %s", err, c.want)
		}
	}
}

func TestWarnings(t *testing.T) {
	const inGroupInfo = "unknown name in namespace urn:3gpp:ns:mcpttGroupInfo:1.0"
	for _, c := range []struct {
		source string
		want   []string
	}{
		{group("<g:protect-medai>false</g:protect-medai>\n<g:zzzzzzzz><g:inner/></g:zzzzzzzz>"), []string{
			"line 2: <g:protect-medai>: " + inGroupInfo + "; did you mean <protect-media>?",
			"line 3: <g:zzzzzzzz>: " + inGroupInfo,
		}},
		{group(`<list><entry uri="a"><g:User-Priority/></entry></list>`), []string{
			"line 2: <g:User-Priority>: " + inGroupInfo + "; did you mean <user-priority>?",
		}},
		{group(`<g:max-members/>`), []string{
			"line 2: <g:max-members>: " + inGroupInfo + "; did you mean <max-members> in namespace urn:mcxd:ns:ext:1.0?",
		}},
		{group(`<m:max-member/>`), []string{
			"line 2: <m:max-member>: unknown name in namespace urn:mcxd:ns:ext:1.0; did you mean <max-members>?",
		}},
		{group(`<owner xmlns="urn:3gpp:ns:mcpttGroupInfo:2.0"/>`), []string{
			"line 2: <owner>: unknown name in namespace urn:3gpp:ns:mcpttGroupInfo:2.0; " +
				"did you mean <owner> in namespace urn:3gpp:ns:mcpttGroupInfo:1.0?",
		}},
		{group(`<g:PolygonArea/>`), []string{
			"line 2: <g:PolygonArea>: this name has no meaning inside <list-service>; it belongs elsewhere in the document",
		}},
		{profile(`<OnNetwork><anyExt><FunctionalAliasList/><RulesForDeAffiliation/></anyExt></OnNetwork>`), []string{
			"line 2: <RulesForDeAffiliation>: " +
				"unknown name in namespace urn:3gpp:mcptt:user-profile:1.0; did you mean <RulesForDeaffiliation>?",
		}},
		{group(`<g:on-network-allow-getting-member-list>true</g:on-network-allow-getting-member-list>` +
			`<g:user-priority>1</g:user-priority>`), []string{
			"line 2: <on-network-allow-getting-member-list>: " +
				"this name has no meaning inside <list-service>; it belongs in <actions>",
			"line 2: <user-priority>: this name has no meaning inside <list-service>; it belongs in <entry>",
		}},
		{group(`<list><entry uri="a"><g:on-network-recvonly/><g:on-network-disabled/></entry><entry uri="b">` +
			`<g:on-network-recvonly/></entry></list>`), []string{
			"line 2: <on-network-disabled>: this name has no meaning inside <entry>; it belongs in <list-service>",
		}},
		{group("<g:protect-media>false</g:protect-media>\n<g:protect-media>true</g:protect-media>"), []string{
			"line 3: <protect-media>: given twice in <list-service>, so readers may differ on its value; keep one",
		}},
		{profile(`<Status>true</Status><Status>false</Status><anyExt><allow-regroup>true</allow-regroup></anyExt>`), []string{
			"line 2: <Status>: given twice in <mcptt-user-profile>, so readers may differ on its value; keep one",
			"line 2: <allow-regroup>: this name has no meaning inside <anyExt>; it belongs in <actions>",
		}},
		{group(`<v:colour xmlns:v="urn:example:vendor"><v:red/></v:colour>`), nil},
		{serviceConfig("mcptt", `<anyExt><of-a-later-release/></anyExt>`), nil},
	} {
		doc := parse(t, c.source)
		got := Warnings(doc)
		if err := Validate(doc); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("error %v\ngot  %q\nwant %q", err, got, c.want)
		}
	}
}

func TestWarningsAreBounded(t *testing.T) {
	warnings := Warnings(parse(t, group(strings.Repeat("<g:"+strings.Repeat("x", 5000)+"/>", 100))))
	if len(warnings) != maxWarnings || len(warnings[0]) > 300 {
		t.Errorf("got %d warnings, the first of %d bytes", len(warnings), len(warnings[0]))
	}
}

func groupOf(members int) string {
	var list strings.Builder
	for i := range members {
		fmt.Fprintf(&list, `
  <entry uri="sip:user%[1]d@mcx.example">
    <rl:display-name>User %[1]d</rl:display-name>
    <g:user-priority>50</g:user-priority>
    <g:participant-type>first responder</g:participant-type>
    <g:on-network-required/>
    <g:mcvideo-mcvideo-id uri="sip:user%[1]d@mcx.example"/>
    <g:mcdata-mcdata-id uri="sip:user%[1]d@mcx.example"/>
  </entry>`, i)
	}
	return group("<list>" + list.String() + `</list><cp:ruleset><cp:rule id="all"/></cp:ruleset>`)
}

func TestAllocationsDoNotGrowWithTheDocument(t *testing.T) {
	doc := parse(t, groupOf(1000))
	if n := testing.AllocsPerRun(3, func() { _, _ = Validate(doc), Warnings(doc) }); n > 5 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzValidate(f *testing.F) {
	for _, seed := range seeds(f) {
		f.Add(seed.Source)
	}
	f.Fuzz(func(t *testing.T, source string) {
		doc, err := xmltree.Parse(source)
		if err != nil {
			return
		}
		messages := Warnings(doc)
		if err := Validate(doc); err != nil {
			messages = append(messages, err.Error())
		}
		for _, r := range messages {
			var line int
			if _, err := fmt.Sscanf(r, "line %d: <", &line); err != nil || line < 1 || line > doc.Line(len(source)) {
				t.Errorf("%v names no line or element of the document", r)
			}
		}
	})
}

func BenchmarkValidate(b *testing.B) {
	for name, members := range map[string]int{"10KB": 28, "1000members": 1000} {
		doc := parse(b, groupOf(members))
		for step, run := range map[string]func() bool{
			"parse":    func() bool { _, err := xmltree.Parse(doc.Source); return err == nil },
			"validate": func() bool { return Validate(doc) == nil },
			"unknown":  func() bool { return Warnings(doc) == nil },
		} {
			b.Run(name+"/"+step, func(b *testing.B) {
				b.ReportAllocs()
				b.SetBytes(int64(len(doc.Source)))
				for b.Loop() {
					if !run() {
						b.Fatal("the document is not clean")
					}
				}
			})
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	for b.Loop() {
		if _, err := xsd.Load(files); err != nil {
			b.Fatal(err)
		}
	}
}
