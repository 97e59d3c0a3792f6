package redact

import (
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/xml/xmltree"
)

// byAttribute shows an element to the users in its "for" attribute, or to everyone if it has none.
// It removes that attribute, and replaces the value of "by".
type byAttribute struct{}

func (byAttribute) Element(e *xmltree.Element) Audience {
	audience := Audience{Everyone: e.Attr(xmltree.Name{Local: "for"}) == nil}
	for user := range strings.FieldsSeq(e.Get("for")) {
		audience.Users = append(audience.Users, ident.User(user))
	}
	return audience
}

func (byAttribute) Attribute(_ *xmltree.Element, attr *xmltree.Attr) (value string, shown bool) {
	if attr.Name.Local == "by" {
		return "x&y", true
	}
	return attr.Value, attr.Name.Local != "for"
}

func TestView(t *testing.T) {
	t.Parallel()
	const three = `<r><a for="ann"/><p/><b for="bob"/></r>`
	for _, c := range []struct{ name, source, reader, want string }{
		{"a reader without IDs", three, "", "<r>\n  <p/>\n</r>"},
		{"its own element", three, "bob", "<r>\n  <p/>\n  <b/>\n</r>"},
		{"several IDs keep the document's order", three, "bob ann", "<r>\n  <a/>\n  <p/>\n  <b/>\n</r>"},
		{"an element for two of its IDs", `<r><a for="ann bob bob"/></r>`, "ann bob", "<r>\n  <a/>\n</r>"},
		{"an element for nobody", `<r><a for=""/></r>`, "bob", "<r/>"},
		{"its element inside another's", `<r><a for="ann"><b for="bob"/></a></r>`, "bob", "<r/>"},
		{"an emptied element", "<r><l>\n\n<a for='ann'/> </l></r>", "bob", "<r>\n  <l/>\n</r>"},
		{"an element that was empty", "<r><l ></l></r>", "bob", "<r>\n  <l/>\n</r>"},
		{"comments and instructions", "<!--ann--><r><?pi ann?><p>a<!--ann-->b</p></r>", "", "<r>\n  <p>ab</p>\n</r>"},
		{"mixed content is not indented", `<r>a <b for="ann"/>b<c><d/></c></r>`, "", "<r>a b<c><d/></c></r>"},
		{"CDATA stays text", "<r><![CDATA[<a>]]></r>", "", "<r>&lt;a&gt;</r>"},
		{"attributes", `<r a='1' for="ann" by='ann' z="2"/>`, "", `<r a='1' by='x&amp;y' z="2"/>`},
		{"prefixes", `<n:r xmlns:n="urn:n"><n:p/></n:r>`, "", "<n:r xmlns:n=\"urn:n\">\n  <n:p/>\n</n:r>"},
	} {
		doc, err := xmltree.Parse(c.source)
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		var ids []ident.User
		for id := range strings.FieldsSeq(c.reader) {
			ids = append(ids, ident.User(id))
		}
		want := `<?xml version="1.0" encoding="UTF-8"?>` + "\n" + c.want + "\n"
		if got := NewTemplate(doc, byAttribute{}).View(ids); got != want {
			t.Errorf("%s: the view is\n%swant\n%s", c.name, got, want)
		}
	}
}
