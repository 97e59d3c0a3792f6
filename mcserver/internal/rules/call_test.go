package rules

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// TS 24.379 6.3.5.3 and 6.3.5.4.
func TestMayCall(t *testing.T) {
	for name, c := range map[string]struct {
		prearranged, joins bool
		needs              policy.Action
		warning            string
	}{
		"starting a prearranged call": {true, false, policy.InitiateCall, "119 "},
		"joining a prearranged call":  {true, true, policy.JoinCall, "121 "},
		"starting a chat call":        {false, false, policy.JoinCall, "121 "},
		"joining a chat call":         {false, true, policy.JoinCall, "121 "},
	} {
		mayCall := func(granted policy.Action) (policy.Action, error) {
			r := bobIn(&policy.Profile{}, granted)
			r.Group.Settings[service.MCPTT].Prearranged = c.prearranged
			return r.MayCall(c.joins, time.Time{})
		}
		if action, err := mayCall(c.needs); action != c.needs || err != nil {
			t.Errorf("%s with the action: got %v, %v", name, action, err)
		}
		var refusal *sip.Refusal
		_, err := mayCall(^c.needs)
		if !errors.As(err, &refusal) || refusal.Status != 403 || !strings.HasPrefix(refusal.Warning, c.warning) {
			t.Errorf("%s without the action: got %#v", name, err)
		}
	}
}

// TS 24.379 6.3.5.5 and 6.3.3.3. Bob calls.
func TestRequiredMembers(t *testing.T) {
	type users = []ident.User
	required := func(id ident.User) policy.Member { return policy.Member{ID: id, Required: true} }
	mustAffiliate := []policy.Member{{ID: "carol", AffiliationRequired: true}}
	for name, c := range map[string]struct {
		members, constituent []policy.Member
		least                int
		affiliated, want     users
		rule                 refuse.Rule
	}{
		"just enough":                {members: []policy.Member{{ID: "carol"}}, least: 2, affiliated: users{"bob", "carol"}},
		"too few":                    {least: 2, affiliated: users{"bob"}, rule: refuse.RuleRequired},
		"must be affiliated, and is": {members: mustAffiliate, affiliated: users{"carol"}},
		"must be, and is not":        {members: mustAffiliate, affiliated: users{"bob"}, rule: refuse.RuleRequired},
		"the same in a constituent":  {constituent: mustAffiliate, affiliated: users{"bob"}, rule: refuse.RuleRequired},
		"neither the caller nor a member who is not affiliated": {
			members:    []policy.Member{required("bob"), required("carol"), required("dave")},
			affiliated: users{"bob", "carol"}, want: users{"carol"},
		},
		"those of a constituent, each once": {
			members: []policy.Member{required("dave")}, constituent: []policy.Member{required("dave"), required("carol")},
			affiliated: users{"carol", "dave"}, want: users{"carol", "dave"},
		},
	} {
		g := &model.Group{Group: groupOf("a", c.members...)}
		g.LocalConstituents = []*policy.Group{groupOf("b", c.constituent...)}
		g.Calls[service.MCPTT].MinAffiliated = c.least
		affiliated := map[ident.User]bool{}
		for _, user := range c.affiliated {
			affiliated[user] = true
		}
		if got, why := RequiredMembers(g, "bob", affiliated); !slices.Equal(got, c.want) || why.Rule != c.rule {
			t.Errorf("%s: got %v, %+v", name, got, why)
		}
	}
}
