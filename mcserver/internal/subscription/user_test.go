package subscription

import (
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/mcserver/internal/model"
)

func TestWatchersShareOnlyEqualDocuments(t *testing.T) {
	notifier := new(Notifier)
	in := func(group ident.Group) *model.Client {
		return &model.Client{ID: "phone", Affiliations: []model.Affiliation{{Group: group}}}
	}
	north, south := in("sip:north@x"), in("sip:south@x")
	type view struct {
		kind          *documentKind
		spelling, pid string
		clients       []*model.Client
	}
	usual := view{&affiliationDocument, "", "1", []*model.Client{north}}
	for _, other := range []view{
		{&aliasDocument, "", "1", usual.clients},
		{usual.kind, "sip:ana@X", "1", usual.clients},
		{usual.kind, "", "", usual.clients},
		{usual.kind, "", "1", []*model.Client{south}},
		{usual.kind, "", "1", []*model.Client{north, south}},
	} {
		for _, v := range []view{usual, usual, other} {
			params := &Params{Subscriber: "sip:ben@x", Target: "sip:ana@x", Spelling: v.spelling}
			w := &userWatcher{documentKind: v.kind, watcher: watcher{notifier: notifier, params: params}}
			if got, want := w.renderShared(v.clients, v.pid), w.render(v.clients, v.pid); got != want {
				t.Errorf("got\n%swant\n%s", got, want)
			}
		}
	}
}
