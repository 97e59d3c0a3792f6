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

var fullMark = policy.RegroupMark{
	Into: "sip:a&b@mcx.example", Requestor: alice, Constituents: []ident.Group{"sip:g@x", "sip:h@x"},
	Settings: policy.Settings{Priority: 255, ProtectControl: true}, SecurityLowered: true, Unused: [service.Count]bool{false, true, true},
}

func TestAMarkGoesInAndOutAndChangesNothingElse(t *testing.T) {
	for _, name := range []string{"group.xml", "group-fenced.xml"} {
		plain := sample(t, name)
		for _, source := range []string{plain, strings.ReplaceAll(plain, "\n", "\r\n"), strings.ReplaceAll(plain, "\n", " ")} {
			marked, place, ok := FindMarkPlace(parse(t, source)).Put(source, fullMark)
			validateBuilt(t, marked)
			want := readGroup(t, source)
			want.Regrouped = []policy.RegroupMark{fullMark}
			if got := readGroup(t, marked); !ok || !reflect.DeepEqual(got, want) || FindMarkPlace(parse(t, marked)) != place {
				t.Errorf("%+v from\n%s", got.Regrouped, marked)
			}
			if unmarked, place := place.Remove(marked); unmarked != source || place != FindMarkPlace(parse(t, source)) {
				t.Errorf("what is left is\n%s", unmarked)
			}
		}
	}
}

func TestAMarkNeverMakesADocumentUnreadable(t *testing.T) {
	source := sample(t, "group.xml")
	place := FindMarkPlace(parse(t, source))
	marked, _, _ := place.Put(source, fullMark)
	needed := countNodes(parse(t, marked).Root) - (xmltree.MaxNodes - place.room)
	for room, want := range map[int]bool{needed: true, needed - 1: false} {
		place.room = room
		if _, _, ok := place.Put(source, fullMark); ok != want {
			t.Errorf("a mark of %d nodes in room for %d: %t", needed, room, ok)
		}
	}
}
