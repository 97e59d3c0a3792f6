package policy

import (
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// A Ref is a stored key, so its text must not change.
func TestRefs(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		ref, text Ref
		kind      Kind
		svc       service.ID
		id        ident.URI
	}{
		{GroupRef("sip:g@a.example"), "group sip:g@a.example", GroupKind, 0, "sip:g@a.example"},
		{
			ProfileRef(service.MCVideo, bob), "profile mcvideo sip:bob@a.example",
			ProfileKind, service.MCVideo, ident.URI(bob),
		},
		{ConfigRef(service.MCData), "configuration mcdata", ConfigKind, service.MCData, ""},
	} {
		if kind, svc, id := c.ref.Split(); c.ref != c.text || kind != c.kind || svc != c.svc || id != c.id {
			t.Errorf("%q splits into %q, %s and %q; want the text %q", c.ref, kind, svc, id, c.text)
		}
	}
}
