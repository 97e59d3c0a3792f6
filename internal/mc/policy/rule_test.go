package policy

import (
	"slices"
	"testing"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Alice and Bob are the members in these tests.
const (
	alice ident.User = "sip:alice@a.example"
	bob   ident.User = "sip:bob@a.example"
	carol ident.User = "sip:carol@a.example"
	dan   ident.User = "sip:dan@b.example"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func groupWith(rules ...Rule) *Group {
	g := &Group{Rules: rules}
	g.Services[service.MCPTT], g.Rosters[service.MCPTT] = true, NewRoster(Member{ID: alice}, Member{ID: bob})
	return g
}

func grant(actions Action, conditions Rule) Rule {
	conditions.Grants[service.MCPTT] = actions
	return conditions
}

func one(user ident.User) Identity { return Identity{One: map[ident.User]bool{user: true}} }

func many(m Many) Identity { return Identity{Many: []Many{m}} }

// hours returns a period relative to noon.
func hours(from, until time.Duration) Period {
	return Period{noon.Add(from * time.Hour), noon.Add(until * time.Hour)}
}

func TestRuleConditions(t *testing.T) {
	t.Parallel()
	var (
		all       = []ident.User{alice, bob, carol, dan}
		domainA   = many(Many{Domain: "a.example"})
		exceptBob = many(Many{Domain: "a.example", ExceptUsers: map[ident.User]bool{bob: true}})
		exceptA   = many(Many{ExceptDomains: map[string]bool{"a.example": true}})
		others    = grant(JoinCall, Rule{OtherIdentity: true})
	)
	join := func(conditions Rule) []Rule { return []Rule{grant(JoinCall, conditions)} }
	in := func(identities ...Identity) Rule { return Rule{Identities: identities} }
	during := func(validities ...Validity) Rule { return Rule{Validities: validities} }
	for _, c := range []struct {
		name  string
		rules []Rule
		want  []ident.User
	}{
		{"no rule", nil, nil},
		{"no condition", join(Rule{}), all},
		{"another action", []Rule{grant(InitiateCall, Rule{})}, nil},
		{"another service", []Rule{{Grants: [service.Count]Action{service.MCVideo: JoinCall}}}, nil},
		{"members", join(Rule{ListMember: true}), all[:2]},
		{"one user", join(in(one(carol))), []ident.User{carol}},
		{"a domain", join(in(domainA)), all[:3]},
		{"every domain", join(in(many(Many{}))), all},
		{"except a user", join(in(exceptBob)), []ident.User{alice, carol}},
		{"except a domain", join(in(exceptA)), []ident.User{dan}},
		{"an empty identity", join(in(Identity{})), nil},
		{"two identities must both hold", join(in(domainA, one(bob))), []ident.User{bob}},
		{"identity and membership", join(Rule{ListMember: true, Identities: []Identity{exceptBob}}), all[:1]},
		{"rules add up", append(join(in(exceptBob)), join(in(one(bob)))...), all[:3]},
		{"a period includes its start", join(during(Validity{hours(0, 1)})), all},
		{"a period excludes its end", join(during(Validity{hours(-1, 0)})), nil},
		{"any period of a validity", join(during(Validity{hours(1, 2), hours(-1, 1)})), all},
		{"two validities must both hold", join(during(Validity{hours(1, 2)}, Validity{hours(-1, 1)})), nil},
		{"an external list", join(Rule{ExternalList: true}), nil},
		{"others, alone", []Rule{others}, all},
		{"others than the members", []Rule{others, {ListMember: true}}, all[2:]},
		{"others than one user", []Rule{others, in(one(alice))}, all[1:]},
		{"an excepted user is not among the others", []Rule{others, in(exceptBob)}, []ident.User{dan}},
		{"others, beside an external list", []Rule{others, {ExternalList: true}}, nil},
	} {
		var got []ident.User
		for _, user := range all {
			if groupWith(c.rules...).Allows(JoinCall, service.MCPTT, user, noon) {
				got = append(got, user)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: %v may join, want %v", c.name, got, c.want)
		}
	}
}

func TestASetOfActionsNeedsEachOfThem(t *testing.T) {
	t.Parallel()
	g := groupWith(grant(JoinCall, Rule{}), grant(InitiateCall, Rule{ListMember: true}))
	for _, c := range []struct {
		user             ident.User
		actions          Action
		allows, asMember bool
	}{
		{alice, JoinCall | InitiateCall, true, true},
		{carol, JoinCall | InitiateCall, false, true},
		{alice, JoinCall | EmergencyCall, false, false},
		{alice, 0, false, false},
	} {
		allows := g.Allows(c.actions, service.MCPTT, c.user, noon)
		asMember := g.AllowsMember(c.actions, service.MCPTT, c.user, noon)
		if allows != c.allows || asMember != c.asMember {
			t.Errorf("%s, actions %b: Allows is %t and AllowsMember %t", c.user, c.actions, allows, asMember)
		}
	}
}

func TestNextValidityChange(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name    string
		periods []Period // one for each rule
		want    time.Time
	}{
		{"no period", nil, time.Time{}},
		{"one that ends now", []Period{hours(-1, 0)}, time.Time{}},
		{"one that starts now", []Period{hours(0, 2)}, noon.Add(2 * time.Hour)},
		{"one to come", []Period{hours(1, 2)}, noon.Add(time.Hour)},
		{"the earliest of all rules", []Period{hours(-1, 5), hours(3, 4), hours(6, 7)}, noon.Add(3 * time.Hour)},
	} {
		g := groupWith()
		for _, period := range c.periods {
			g.Rules = append(g.Rules, Rule{Validities: []Validity{{period}}})
		}
		if got := g.NextValidityChange(noon); !got.Equal(c.want) {
			t.Errorf("%s: the next change is at %v, want %v", c.name, got, c.want)
		}
	}
}
