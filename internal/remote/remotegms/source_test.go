package remotegms

import (
	"slices"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

type recorder []string

func (h *recorder) GroupChanged(_ *store.Tx, id ident.Group, _, _ *policy.Group) {
	*h = append(*h, string(id))
}

func (h *recorder) ProfileChanged(_ *store.Tx, _ service.ID, user ident.User, _, _ *policy.Profile) {
	*h = append(*h, string(user))
}

func TestADeletedGroupIsObservedFirst(t *testing.T) {
	var got recorder
	source := &Source{observers: []policy.Observer{&got}}
	source.changed(nil, []change{
		{Key: policy.ProfileRef(service.MCPTT, "sip:carol@x"), After: &parsed{}},
		{Key: policy.GroupRef("sip:kept@x"), After: &parsed{}},
		{Key: policy.GroupRef("sip:gone@x"), Before: &parsed{}},
	})
	if want := (recorder{"sip:gone@x", "sip:kept@x", "sip:carol@x"}); !slices.Equal(got, want) {
		t.Errorf("observed %v, want %v", got, want)
	}
}
