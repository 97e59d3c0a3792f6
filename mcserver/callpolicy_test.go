package mcserver

import (
	"reflect"
	"testing"
	"time"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

func TestATemporaryGroupInheritsTheLimitsThatItDoesNotSet(t *testing.T) {
	with := func(s policy.CallSettings) *policy.Group {
		return &policy.Group{Calls: [service.Count]policy.CallSettings{s}}
	}
	constituents := []*policy.Group{
		with(policy.CallSettings{MaxParticipants: 4, MaxDuration: time.Hour}),
		with(policy.CallSettings{MaxParticipants: 9, MaxDuration: time.Minute, HangTimer: time.Second}),
		with(policy.CallSettings{}),
	}
	lax := policy.CallSettings{MaxParticipants: 20, MaxDuration: 2 * time.Hour, HangTimer: time.Minute}
	for _, c := range []struct{ own, want policy.CallSettings }{
		{policy.CallSettings{}, policy.CallSettings{MaxParticipants: 4, MaxDuration: time.Minute, HangTimer: time.Second}},
		{lax, lax},
	} {
		if got := (&group{Group: with(c.own), constituents: constituents}).callSettings(); !reflect.DeepEqual(got, c.want) {
			t.Errorf("with its own %+v: got %+v", c.own, got)
		}
	}
}
