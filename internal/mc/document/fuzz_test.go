package document

import (
	"reflect"
	"slices"
	"testing"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
)

func FuzzServiceConfig(f *testing.F) {
	f.Add(sample(f, ServiceConfigName))
	f.Fuzz(func(t *testing.T, source string) {
		doc, err := xmltree.Parse(source)
		if err != nil {
			return
		}
		written, err := ReadServiceConfig(service.MCPTT, doc, Options{})
		if err != nil {
			return
		}
		stored, err := ReadServiceConfig(service.MCPTT, doc, Options{Stored: true})
		if !reflect.DeepEqual(stored, written) || written.GroupTimeLimit < 0 {
			t.Errorf("%+v loads as %+v, %v", written, stored, err)
		}
	})
}

// FuzzGMOP checks that <on-network-regrouped> survives a round trip, and that the document of a
// temporary group lists the requested constituents.
func FuzzGMOP(f *testing.F) {
	f.Add(sample(f, "regroup.xml"))
	f.Add(RegroupCheck.Request(fullRegrouped))
	operation := func(doc *xmltree.Document, name string) *xmltree.Element {
		return doc.Root.Child(GMOPNS, "request").Child(GMOPNS, name)
	}
	f.Fuzz(func(t *testing.T, source string) {
		doc, err := xmltree.Parse(source)
		if err != nil || schemas.Validate(doc) != nil {
			return
		}
		if check := operation(doc, string(RegroupCheck)); check != nil {
			if mark, err := ReadRegrouped(doc, check); err == nil {
				passed := parse(t, RegroupCheck.Request(mark))
				if again, err := ReadRegrouped(passed, operation(passed, string(RegroupCheck))); !reflect.DeepEqual(again, mark) {
					t.Errorf("%+v came back as %+v, %v", mark, again, err)
				}
			}
		}
		if creation := operation(doc, "group-regroup-creation"); creation != nil {
			if regroup, err := ReadRegroup(doc, creation, Options{}); err == nil {
				formed, err := regroup.Document(nil, [service.Count]bool{true}, [service.Count]policy.Settings{})
				if err != nil {
					t.Fatal(err)
				}
				group, err := ReadGroup(formed, Options{Stored: true})
				if err != nil || !slices.Equal(group.Constituents, regroup.Asked.Constituents) {
					t.Errorf("%+v, %v from\n%s", group, err, formed.Source)
				}
			}
		}
	})
}
