package xmltree

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func mustParse(t testing.TB, source string) *Document {
	t.Helper()
	doc, err := Parse(source)
	if err != nil {
		t.Fatalf("%.200q: %v", source, err)
	}
	return doc
}

func refusal(t testing.TB, source string) *Error {
	t.Helper()
	_, err := Parse(source)
	fault, ok := errors.AsType[*Error](err)
	if !ok {
		t.Fatalf("%.200q: got %v, want an *Error", source, err)
	}
	return fault
}

var illFormed = []struct{ source, want string }{
	{"", "line 1: there is no root element"},
	{"<!-- only -->\n", "line 2: there is no root element"},
	{"words", "text stands before the root"},
	{"x<a/>", "text stands before the root"},
	{"<a/>x", "something follows the root element <a>"},
	{"<a/>\r\n\r<b/>", "line 3: something follows the root"},
	{`<a k="1" k="2"/>`, "<a> has the attribute k twice"},
	{`<a xmlns:p="u:x" xmlns:q="u:x" p:k="1" q:k="2"/>`, "<a> has the attribute k twice"},
	{`<a xmlns:p="u:x" xmlns:p="u:y"/>`, `declares the prefix "p" twice`},
	{"<p:a/>", "the prefix of <p:a> is not declared; add xmlns:p"},
	{`<a><b xmlns:p="u:x"/><p:c/></a>`, "the prefix of <p:c> is not declared"},
	{`<a p:k="1"/>`, "the prefix of p:k is not declared"},
	{`<a xmlns:p=""/>`, "prefix p is bound to an empty namespace"},
	{`<a xmlns:xml="u:x"/>`, "reserved"},
	{`<a xmlns:xmlns="u:x"/>`, "reserved"},
	{`<a xmlns="` + XMLNamespace + `"/>`, "reserved"},
	{`<a xmlns:p="` + xmlnsNamespace + `"/>`, "reserved"},
	{`<a k="1"l="2"/>`, "expected a space or the end of the tag"},
	{`<a k=1/>`, "needs = and a value in straight quotes"},
	{`<a k=“1”/>`, "needs = and a value in straight quotes"},
	{`<a k="1/>`, "has no closing quote"},
	{`<a k="<"/>`, "write it as &lt;"},
	{"<a ", "expected a space or the end of the tag"},
	{"<1a/>", "expected a name"},
	{"<a:/>", "expected a name"},
	{`<a:b:c xmlns:a="u:x"/>`, "expected a space or the end of the tag"},
	{"\n<a>\n<b/>", "line 2: <a> is not closed"},
	{"<a>\n<b>\n</a>", "line 3: expected </b> for the element of line 2, found </a>"},
	{"<a></ab>", "expected </a>"},
	{` <?xml version="1.0"?><a/>`, "must be the very first thing"},
	{`<a><?XML version="1.0"?></a>`, "must be the very first thing"},
	{`<?xml encoding="UTF-8"?><a/>`, "declaration is malformed"},
	{`<?xml version="2.0"?><a/>`, "declaration is malformed"},
	{`<?xml version="1.0"encoding="UTF-8"?><a/>`, "declaration is malformed"},
	{`<?xml version="1.0" encoding=""?><a/>`, "declaration is malformed"},
	{`<?xml version="1.0" standalone="maybe"?><a/>`, "declaration is malformed"},
	{`<?xml version="1.0" standalone="no" encoding="UTF-8"?><a/>`, "declaration is malformed"},
	{"<a><?p:i?></a>", "processing instruction is malformed"},
	{"<a>&#xD800;</a>", "not a character or a predefined entity"},
	{"<a>&#0;</a>", "not a character or a predefined entity"},
	{"<a>&#x110000;</a>", "not a character or a predefined entity"},
	{"<a>&nbsp;</a>", "not a character or a predefined entity"},
	{"<a>this & that</a>", "write a plain & as &amp;"},
	{"<a>]]></a>", "]]> is not allowed in text"},
	{"<a><!-- \x01 --></a>", "character U+0001 is not allowed"},
	{"<a>\uFFFE</a>", "character U+FFFE is not allowed"},
	{"<a><!-- a -- b --></a>", "-- is not allowed inside a comment"},
	{"<a><!-- </a>", "a comment is not closed"},
	{"<a><![CDATA[</a>", "a CDATA section is not closed"},
	{"<a><!ELEMENT></a>", "is not a comment or a CDATA section"},
	{`<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>`, "a DOCTYPE is not accepted"},
	{"<a><!DOCTYPE a></a>", "a DOCTYPE is not accepted"},
}

func TestIllFormed(t *testing.T) {
	for _, c := range illFormed {
		if fault := refusal(t, c.source); !strings.Contains(fault.Error(), c.want) || fault.Encoding != "" {
			t.Errorf("%q: got %q (encoding %q), want %q", c.source, fault, fault.Encoding, c.want)
		}
	}
}

// outline prints a whole tree, except for prefixes and offsets.
func outline(e *Element) string {
	out := strings.TrimPrefix(e.Name.Space+" "+e.Name.Local, " ")
	for _, a := range e.Attrs {
		out += fmt.Sprintf(" @%s=%q", strings.TrimPrefix(a.Name.Space+" "+a.Name.Local, " "), a.Value)
	}
	if e.Text != "" {
		out += fmt.Sprintf(" %q", e.Text)
	}
	for _, child := range e.Children {
		out += " (" + outline(child) + ")"
	}
	return out
}

var wellFormed = []struct{ source, want string }{
	{"\uFEFF" + usualDeclaration + "\r\n<a>\r\n <b>1\r\n2\r3</b>\r\n</a>\r\n", `a (b "1\n2\n3")`},
	{"\uFEFF<a/>", "a"},
	{"<?xml version = '1.0' encoding='utf-8'\nstandalone='yes' ?><!-- c --><?pi x?><a/><!-- c -->\n", "a"},
	{`<?xml-stylesheet href="s"?><a ></a >`, "a"},
	{`<a>&lt;&gt;&amp;&apos;&quot;&#233;&#x1F692;&#13;]] ></a>`, `a "<>&'\"é🚒\r]] >"`},
	{"<a>x<!-- c --> <![CDATA[<&amp;\r\n]]><?pi?>y</a>", `a "x <&amp;\ny"`},
	{"<a> </a>", `a " "`},
	{"<a> <!-- c --> <b/> </a>", "a (b)"},
	{"<a>x<b/> <c/>y</a>", `a "xy" (b) (c)`},
	{"<a k = 'x\ty\r\nz' l=\"&#9;&#10;'>]]>\" m=''/>", `a @k="x y z" @l="\t\n'>]]>" @m=""`},
	{
		`<a xmlns="u:1" xmlns:p="u:2" k="1" p:k="2"><p:b xmlns:p="u:3"/><p:b/><c xmlns=""/></a>`,
		`u:1 a @k="1" @u:2 k="2" (u:3 b) (u:2 b) (c)`,
	},
	{`<é·1 xml:lang="fr"/>`, `é·1 @` + XMLNamespace + ` lang="fr"`},
}

func TestWellFormed(t *testing.T) {
	for _, c := range wellFormed {
		if got := outline(mustParse(t, c.source).Root); got != c.want {
			t.Errorf("%q:\ngot  %s\nwant %s", c.source, got, c.want)
		}
	}
}

func TestOtherEncodingsAreNamed(t *testing.T) {
	for _, c := range []struct {
		encoding       encoding.Encoding
		declared, want string
	}{
		{unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "", "UTF-16LE"},
		{unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "UTF-16", "UTF-16BE"},
		{unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "UTF-16", "UTF-16LE"},
		{unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "", "UTF-16BE"},
		{utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "", "UTF-32LE"},
		{utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), "", "UTF-32BE"},
		{charmap.CodePage037, "IBM037", "EBCDIC"},
		{charmap.ISO8859_1, "ISO-8859-1", "ISO-8859-1"},
		{charmap.Windows1252, "windows-1252", "windows-1252"},
		{charmap.Windows1252, "UTF-8", "code page"},
		{charmap.ISO8859_1, "", "code page"},
		{unicode.UTF8, "UTF-16", "UTF-16"},
	} {
		source := "<a><!-- é --></a>"
		if c.declared != "" {
			source = `<?xml version="1.0" encoding="` + c.declared + `"?>` + source
		}
		encoded, err := c.encoding.NewEncoder().String(source)
		if err != nil {
			t.Fatal(err)
		}
		fault := refusal(t, encoded)
		if !strings.Contains(fault.Encoding, c.want) || !strings.Contains(fault.Reason, c.want) {
			t.Errorf("%v declared as %q: got %+v, want %s", c.encoding, c.declared, *fault, c.want)
		}
	}
}

func TestEveryByteIsCheckedAtEveryAlignment(t *testing.T) {
	for padding := range 17 {
		for c := range 256 {
			_, err := ParseAttrValue(strings.Repeat(" ", padding) + string([]byte{byte(c)}) + "        "[:padding%9])
			if want := (c >= ' ' && c < 0x80 || isSpace(byte(c))) && c != '<' && c != '&'; want != (err == nil) {
				t.Fatalf("byte %#x after %d others: %v", c, padding, err)
			}
		}
	}
}

func TestOffsets(t *testing.T) {
	doc := mustParse(t, "\uFEFF<a>\r\n<b k = 'é&amp;' >x<c/></b >\n</a>")
	b := doc.Root.Children[0]
	c, k := b.Children[0], b.Attrs[0]
	got := []string{
		doc.Source[b.Start:b.End], doc.Source[b.ContentStart:b.ContentEnd], doc.Source[c.Start:c.ContentStart],
		doc.Source[k.Start:k.End], doc.Source[k.ValueStart : k.End-1],
	}
	want := []string{"<b k = 'é&amp;' >x<c/></b >", "x<c/>", "<c/>", "k = 'é&amp;'", "é&amp;"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if c.ContentEnd != c.End || doc.Line(b.Start) != 2 || doc.Line(doc.Root.ContentEnd) != 3 {
		t.Errorf("wrong end or line: %+v", c)
	}
}

func TestFragmentInheritsBindings(t *testing.T) {
	parent := mustParse(t, `<a xmlns="u:1" xmlns:p="u:2"><b/></a>`).Root.Children[0]
	doc, err := ParseFragment(" <c><p:d/></c>\n", parent)
	if err != nil {
		t.Fatal(err)
	}
	if got := outline(doc.Root); got != "u:1 c (u:2 d)" || doc.Root.Parent != parent || parent.Children != nil {
		t.Errorf("got %s, and the parent has %v", got, parent.Children)
	}
	for _, source := range []string{"<q:c/>", "<c/><c/>", "text"} {
		if _, err := ParseFragment(source, parent); err == nil {
			t.Errorf("%s was accepted", source)
		}
	}
}

func TestReading(t *testing.T) {
	root := mustParse(t, `<a xmlns="u:1" xmlns:p="u:2" p:k="other" k="own"><p:b/><b> 1 </b><b>2</b></a>`).Root
	if root.Get("k") != "own" || root.Child("u:1", "b").Value() != "1" || len(root.All("u:1", "b")) != 2 {
		t.Errorf("names are confused in %s", outline(root))
	}
	none := root.Child("u:1", "c").Child("u:1", "d")
	if none.Value() != "" || none.Get("k") != "" || none.Is("", "") || none.All("", "") != nil {
		t.Error("a missing element has content")
	}
}

func TestSlicesDoNotShareRoom(t *testing.T) {
	root := mustParse(t, `<a><b k="1"><c/></b><b k="2"><d/></b></a>`).Root
	before, first := outline(root.Children[1]), root.Children[0]
	first.Attrs, first.Children = append(first.Attrs, Attr{}), append(first.Children, &Element{})
	if after := outline(root.Children[1]); after != before {
		t.Errorf("an append to one element changed the next from %s to %s", before, after)
	}
}

func TestNCNameLength(t *testing.T) {
	for text, want := range map[string]int{
		"": 0, "a-1.b:c": 5, "1a": 0, "·a": 0, "é·[": 4, "\xff": 0, "a\xff": 1, "a\uFFFD": 4,
	} {
		if got := NCNameLength(text); got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}
