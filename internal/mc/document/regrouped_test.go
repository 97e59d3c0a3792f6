package document

import (
	"reflect"
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

var fullRegrouped = policy.RegroupMark{
	Into: "sip:a&b@mcx.example", Requestor: alice, Constituents: []ident.Group{"sip:g@x", "sip:h@x"},
	Settings: policy.Settings{Priority: 255, ProtectControl: true}, SecurityLowered: true,
	Unused: [service.Count]bool{false, true, true},
}

func TestAddingAndRemovingRegroupedChangesNothingElse(t *testing.T) {
	for _, name := range []string{"group.xml", "group-fenced.xml"} {
		plain := sample(t, name)
		for _, source := range []string{
			plain, strings.ReplaceAll(plain, "\n", "\r\n"), strings.ReplaceAll(plain, "\n", " "),
		} {
			regrouped, place, ok := FindRegroupedPlace(parse(t, source)).Put(source, fullRegrouped)
			validateBuilt(t, regrouped)
			want := readGroup(t, source)
			want.Regrouped = []policy.RegroupMark{fullRegrouped}
			got := readGroup(t, regrouped)
			if !ok || !reflect.DeepEqual(got, want) || FindRegroupedPlace(parse(t, regrouped)) != place {
				t.Errorf("%+v from\n%s", got.Regrouped, regrouped)
			}
			if restored, place := place.Remove(regrouped); restored != source || place != FindRegroupedPlace(parse(t, source)) {
				t.Errorf("what is left is\n%s", restored)
			}
		}
	}
}

func TestRegroupedNeverMakesADocumentUnreadable(t *testing.T) {
	source := sample(t, "group.xml")
	place := FindRegroupedPlace(parse(t, source))
	regrouped, _, _ := place.Put(source, fullRegrouped)
	needed := countNodes(parse(t, regrouped).Root) - (xmltree.MaxNodes - place.room)
	for room, want := range map[int]bool{needed: true, needed - 1: false} {
		place.room = room
		if _, _, ok := place.Put(source, fullRegrouped); ok != want {
			t.Errorf("an element of %d nodes in room for %d: %t", needed, room, ok)
		}
	}
}
