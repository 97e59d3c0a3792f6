package xsd

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"mcxd/internal/xml/xmltree"
)

const schemaTag = `<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" elementFormDefault="qualified"`

func load(body string) (*Set, error) {
	return Load(fstest.MapFS{
		"main.xsd":       {Data: []byte(schemaTag + ` targetNamespace="u:t" xmlns="u:t">` + "\n" + body + "</xs:schema>")},
		"parts/part.xsd": {Data: []byte(schemaTag + `><xs:element name="part" type="supplied"/></xs:schema>`)},
	})
}

// accepts reports whether a root <r> with that rest of its start tag and content is valid.
func accepts(t *testing.T, set *Set, attributes, content string) bool {
	t.Helper()
	doc, err := xmltree.Parse(`<r xmlns="u:t" ` + attributes + ">" + content + "</r>")
	if err != nil {
		t.Fatal(err)
	}
	return set.Validate(doc) == nil
}

func complexRoot(content string) string {
	return `<xs:element name="r"><xs:complexType>` + content + `</xs:complexType></xs:element>`
}

func restrictedRoot(base, facets string) string {
	return `<xs:element name="r"><xs:simpleType><xs:restriction base="xs:` + base + `">` + facets +
		`</xs:restriction></xs:simpleType></xs:element>`
}

func TestLoadRefusesWhatItWouldNotCheck(t *testing.T) {
	const a = `<xs:element name="a" type="xs:string"`
	for body, want := range map[string]string{
		complexRoot(`<xs:all/>`): "main.xsd: line 2: <all>: not supported inside <complexType>",

		a + `><xs:key name="k"/></xs:element>`:          "<key>: not supported",
		a + ` nillable="true"/>`:                        `nillable="true" is not supported`,
		a + `/>` + a + `/>`:                             "a is defined twice",
		`<xs:complexType name="t" mixed="true"/>`:       `mixed="true" is not supported`,
		`<xs:element name="a"/>`:                        "a needs exactly one type",
		`<xs:element name="a" type="xs:gDay"/>`:         "the built-in type gDay is not supported",
		`<xs:element name="a" type="p:t"/>`:             "not a name with a declared prefix",
		`<xs:include schemaLocation="absent.xsd"/>`:     "absent.xsd",
		`<xs:include schemaLocation="parts/part.xsd"/>`: "there is no simpleType supplied in u:t",

		`<xs:group name="g"><xs:choice><xs:group ref="g"/></xs:choice></xs:group>`:       "g is defined by itself",
		`<xs:simpleType name="t"><xs:restriction base="t"/></xs:simpleType>`:             "t is defined by itself",
		complexRoot(`<xs:choice><xs:any/></xs:choice>`):                                  `only processContents="lax"`,
		complexRoot(`<xs:choice>` + a + `/><xs:any processContents="lax"/></xs:choice>`): "ambiguous",
		complexRoot(`<xs:sequence>` + a + ` maxOccurs="999"/></xs:sequence>`):            "a count above 256",
		complexRoot(`<xs:sequence>` + a + ` minOccurs="2"/></xs:sequence>`):              "minOccurs is too large",
		restrictedRoot("string", `<xs:whiteSpace value="collapse"/>`):                    "<whiteSpace>: not supported",
		restrictedRoot("string", `<xs:pattern value="\i+"/>`):                            "is not supported",
		restrictedRoot("string", `<xs:pattern value="[a-z-[b]]"/>`):                      "is not supported",
		restrictedRoot("duration", `<xs:maxInclusive value="PT1S"/>`):                    "is not a number",
		restrictedRoot("integer", `<xs:enumeration value="1"/>`):                         "string types only",
		restrictedRoot("hexBinary", `<xs:maxLength value="1"/>`):                         "not supported on this type",
	} {
		if _, err := load(body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s:\ngot %v, want %q", body, err, want)
		}
	}
}

// The embedded schemas, and with them most types, are compared with xmllint in
// package schemas. These are the constructs that they do not exercise.
func TestValues(t *testing.T) {
	for _, c := range []struct{ schema, good, bad string }{
		{restrictedRoot("token", `<xs:pattern value="[^a]\d"/><xs:pattern value="x y"/>`), "b1| x  y ", "a1|b12|"},
		{restrictedRoot("string", `<xs:minLength value="1"/><xs:maxLength value="2"/>`), " |éé", "|abc"},
		{
			restrictedRoot("decimal", `<xs:minInclusive value="-1.5"/><xs:maxInclusive value="0.25"/>`),
			"-1.50|-0|.25|-01", "-1.51|-10|0.3|1|x",
		},
		{restrictedRoot("int", ""), "-2147483648|+2147483647", "-2147483649|2147483648|1.0"},
	} {
		set, err := load(c.schema)
		if err != nil {
			t.Fatal(err)
		}
		for want, values := range map[bool]string{true: c.good, false: c.bad} {
			for value := range strings.SplitSeq(values, "|") {
				if accepts(t, set, "", value) != want {
					t.Errorf("%s: the verdict on %q is not %v", c.schema, value, want)
				}
			}
		}
	}
}

func TestExtensionAppendsToItsBase(t *testing.T) {
	set, err := load(`<xs:complexType name="base"><xs:sequence><xs:element ref="r" minOccurs="0"/></xs:sequence>
		<xs:attribute name="k" use="required"/></xs:complexType>` +
		complexRoot(`<xs:complexContent><xs:extension base="base">
		<xs:sequence><xs:element name="b" type="xs:string"/></xs:sequence></xs:extension></xs:complexContent>`))
	if err != nil {
		t.Fatal(err)
	}
	const inner = `<r k=""><b/></r>`
	if !accepts(t, set, `k=""`, inner+"<b/>") || accepts(t, set, `k=""`, "<b/>"+inner) || accepts(t, set, "", "<b/>") {
		t.Error("the type is not its base followed by its own part")
	}
}

// randomModel returns a content model over one-letter names, and the regular
// expression that says the same.
func randomModel(random *rand.Rand, depth int) (schema, pattern string) {
	low := random.IntN(3)
	high := []string{"unbounded", fmt.Sprint(max(low, 1)), fmt.Sprint(low + 2)}[random.IntN(3)]
	occurs := fmt.Sprintf(`minOccurs="%d" maxOccurs="%s"`, low, high)
	repeat := fmt.Sprintf("{%d,%s}", low, strings.TrimPrefix(high, "unbounded"))
	if depth == 0 {
		name := string(rune('a' + random.IntN(4)))
		return `<xs:element name="` + name + `" type="xs:string" ` + occurs + "/>", name + repeat
	}
	kind := random.IntN(2)
	tag := []string{"xs:sequence", "xs:choice"}[kind]
	schemaA, patternA := randomModel(random, random.IntN(depth))
	schemaB, patternB := randomModel(random, random.IntN(depth))
	return "<" + tag + " " + occurs + ">" + schemaA + schemaB + "</" + tag + ">",
		"(" + patternA + "|"[:kind] + patternB + ")" + repeat
}

func TestAutomataMatchRegularExpressions(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	verdicts := map[bool]int{}
	for range 1000 {
		schema, pattern := randomModel(random, 2)
		set, err := load(complexRoot(schema))
		if err != nil {
			if !strings.Contains(err.Error(), "ambiguous") {
				t.Fatal(err)
			}
			continue
		}
		re := regexp.MustCompile("^" + pattern + "$")
		for range 100 {
			var word, content string
			for range random.IntN(4) {
				name, n := string(rune('a'+random.IntN(4))), 1+random.IntN(3)
				word, content = word+strings.Repeat(name, n), content+strings.Repeat("<"+name+"/>", n)
			}
			got := accepts(t, set, "", content)
			if verdicts[got]++; got != re.MatchString(word) {
				t.Fatalf("%s on %q: got %v", pattern, word, got)
			}
		}
	}
	if min(verdicts[true], verdicts[false]) < 500 {
		t.Errorf("too few of one verdict to prove anything: %v", verdicts)
	}
}
