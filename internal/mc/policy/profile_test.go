package policy

import (
	"math"
	"testing"
)

func TestProfileHas(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		granted, asked Right
		want           bool
	}{
		{Regroup, Regroup, true},
		{Regroup, CreateGroups, false},
		{Regroup, Regroup | CreateGroups, false},
		{AllRights, ReadOthersAffiliations | BindAlias, true},
		{AllRights, 0, false},
	} {
		if got := (&Profile{Rights: c.granted}).Has(c.asked); got != c.want {
			t.Errorf("a profile with %b has %b: %t", c.granted, c.asked, got)
		}
	}
}

func TestAffiliationLimit(t *testing.T) {
	t.Parallel()
	for want, profile := range map[int]Profile{math.MaxInt: {}, 0: {ZeroN2: true}, 3: {N2: 3}} {
		if got := profile.AffiliationLimit(); got != want {
			t.Errorf("N2 %d, written as zero %t: the limit is %d, want %d", profile.N2, profile.ZeroN2, got, want)
		}
	}
}
