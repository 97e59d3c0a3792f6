package delivery

import (
	"testing"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/sipbody"
)

func TestAStateNoticeIsSentOnlyWhileItIsTrue(t *testing.T) {
	for f, want := range map[flags][3]bool{ // in the normal state, in an emergency, and in peril
		{Emergency: sipbody.True}:  {false, true, false},
		{Emergency: sipbody.False}: {true, false, true},
		{Peril: sipbody.True}:      {false, false, true},
		{Peril: sipbody.False}:     {true, true, false},
	} {
		got := [3]bool{f.agreeWith(policy.Normal), f.agreeWith(policy.InEmergency), f.agreeWith(policy.InPeril)}
		if got != want {
			t.Errorf("%+v: got %v, want %v", f, got, want)
		}
	}
}
