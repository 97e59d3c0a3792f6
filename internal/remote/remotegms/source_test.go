package remotegms

import (
	"slices"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

type heard []string

func (h *heard) GroupChanged(_ *store.Tx, id ident.Group, _, _ *policy.Group) {
	*h = append(*h, string(id))
}

func (h *heard) ProfileChanged(_ *store.Tx, _ service.ID, user ident.User, _, _ *policy.Profile) {
	*h = append(*h, string(user))
}

func TestAGroupThatHasGoneIsObservedBeforeWhatCameWithIt(t *testing.T) {
	var got heard
	source := &Source{observers: []policy.Observer{&got}}
	source.changed(nil, []change{
		{Key: policy.ProfileRef(service.MCPTT, "sip:carol@x"), After: &meaning{}},
		{Key: policy.GroupRef("sip:kept@x"), After: &meaning{}},
		{Key: policy.GroupRef("sip:gone@x"), Before: &meaning{}},
	})
	if want := (heard{"sip:gone@x", "sip:kept@x", "sip:carol@x"}); !slices.Equal(got, want) {
		t.Errorf("observed %v, want %v", got, want)
	}
}
