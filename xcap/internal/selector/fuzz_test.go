package selector

import (
	"strings"
	"testing"

	"mcxd/internal/xml/xmltree"
)

// FuzzSelector checks on any selector that parses the laws of RFC 4825 7.4 and
// 7.5: a GET returns what was PUT, a second PUT changes nothing, and what was
// deleted is gone.
func FuzzSelector(f *testing.F) {
	doc, err := xmltree.Parse(`<r xmlns="urn:r" xmlns:p="urn:p"> <a n="1"/><a n='2' p:n="/">t<b /></a>` +
		`<!-- c --><p:a/></r>`)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(`r/a[2][@n="2"]/b/c`, "", "<c/>")
	f.Add(`*/*[1][@n='x']`, "", `<a n="x"/>`)
	f.Add(`r/a[@q:n="&#47;"]/@q:m`, "xmlns(q=urn:p)x(^))", `'v'`)
	f.Add(`r/q:a/namespace::*`, "xmlns(q=urn:p)", "")
	f.Add(`r/a[1]/@p:m`, "xmlns(p=urn:other)", "v")
	f.Fuzz(func(t *testing.T, text, query, body string) {
		s, err := Parse(text, query, "urn:r")
		if err != nil {
			return
		}
		if got, err := s.Get(doc); s.Kind == Namespaces {
			if _, fault := xmltree.Parse(got); err == nil && fault != nil {
				t.Errorf("the bindings %s are not well-formed: %v", got, fault)
			}
			return
		}
		if result, err := s.Delete(doc); err == nil {
			if got, err := s.Get(result); err == nil || len(result.Source) >= len(doc.Source) {
				t.Errorf("after a DELETE there is %q in %s", got, result.Source)
			}
		}
		result, _, err := s.Put(doc, body)
		if err != nil {
			return
		}
		if got, err := s.Get(result); err != nil || !strings.Contains(body, strings.Trim(got, `"`)) {
			t.Errorf("a GET after the PUT gave %q, %v", got, err)
		}
		if again, created, err := s.Put(result, body); err != nil || created || again.Source != result.Source {
			t.Errorf("a second PUT on %s gave %v, %t, %v", result.Source, again, created, err)
		}
	})
}
