package mcserver

import (
	"testing"

	"mcxd/internal/mc/ident"
)

func TestWatchersShareOnlyEqualDocuments(t *testing.T) {
	const target = "sip:ana@x"
	s := new(Server)
	in := func(group ident.Group) *device {
		return &device{ID: "phone", Affiliations: []affiliation{{Group: group}}}
	}
	north, south := in("sip:north@x"), in("sip:south@x")
	type view struct {
		facet         *facet
		spelling, pid string
		devices       []*device
	}
	usual := view{&affiliationFacet, "", "1", []*device{north}}
	for _, other := range []view{
		{&aliasFacet, "", "1", usual.devices},
		{usual.facet, "sip:ana@X", "1", usual.devices},
		{usual.facet, "", "", usual.devices},
		{usual.facet, "", "1", []*device{south}},
		{usual.facet, "", "1", []*device{north, south}},
	} {
		for _, v := range []view{usual, usual, other} {
			w := &userWatcher{facet: v.facet, watching: watching{server: s, terms: &terms{Subscriber: "sip:ben@x", Target: target, Spelling: v.spelling}}}
			if got, want := w.shared(v.devices, v.pid), w.render(v.devices, v.pid); got != want {
				t.Errorf("got\n%swant\n%s", got, want)
			}
		}
	}
}
