package policy

import (
	"fmt"
	"slices"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

func TestARosterKeepsTheFirstEntryOfEachMemberInOrder(t *testing.T) {
	t.Parallel()
	// The sizes lie on both sides of the points at which the hash table doubles.
	for _, size := range []int{0, 1, 2, 7, 8, 1023, 1024} {
		var (
			members []Member
			ids     []ident.User
		)
		for i := range size {
			ids = append(ids, ident.User(fmt.Sprintf("sip:u%d@a.example", i)))
			members = append(members, Member{ID: ids[i], Priority: 1})
		}
		entries := slices.Clone(members)
		if size > 0 {
			entries = append(entries, Member{ID: ids[0], Priority: 2})
		}
		roster := NewRoster(entries...)
		g := &Group{Rosters: [service.Count]Roster{service.MCPTT: roster}}
		listed := slices.Collect(g.Members(service.MCPTT))
		if roster.Len() != size || !slices.Equal(listed, ids) ||
			!roster.Holds(members) || roster.Holds(nil) != (size == 0) {
			t.Errorf("a roster of %d has %d members, or another order", size, roster.Len())
		}
		for _, want := range members {
			if got, ok := g.Member(service.MCPTT, want.ID); !ok || got != want {
				t.Errorf("a roster of %d has %+v, want %+v", size, got, want)
			}
		}
		if _, ok := g.Member(service.MCPTT, dan); ok {
			t.Errorf("a roster of %d has a user that was not added", size)
		}
	}
}

func TestMembershipIsPerService(t *testing.T) {
	t.Parallel()
	const bobVideo ident.User = "sip:bob.video@a.example"
	g := groupWith()
	g.Services[service.MCVideo], g.Rosters[service.MCVideo] = true, NewRoster(Member{ID: alice}, Member{ID: bobVideo})
	g.Retrievers[service.MCPTT] = map[ident.User]bool{carol: true}
	for _, c := range []struct {
		svc               service.ID
		user              ident.User
		member, retrieves bool
		inVideo           ident.User
	}{
		{service.MCPTT, alice, true, true, alice},
		{service.MCPTT, bob, true, true, bobVideo},
		{service.MCPTT, carol, false, true, ""},
		{service.MCVideo, bob, false, false, ""},
		{service.MCVideo, carol, false, false, ""},
		{service.MCData, alice, false, false, ""},
	} {
		member, retrieves := g.HasMember(c.svc, c.user), g.MayRetrieve(c.svc, c.user)
		inVideo := g.IDIn(service.MCVideo, c.svc, c.user)
		if member != c.member || retrieves != c.retrieves || inVideo != c.inVideo {
			t.Errorf("%s in %s: member %t, may retrieve %t, MCVideo ID %q", c.user, c.svc, member, retrieves, inVideo)
		}
	}
	if got := g.IDIn(service.MCData, service.MCPTT, alice); got != "" {
		t.Errorf("the ID in a service that the group lacks is %q", got)
	}
}

func TestPermitsPartner(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name     string
		svc      service.ID
		partners map[string]bool
		want     bool
	}{
		{"no list", service.MCPTT, nil, true},
		{"an empty list", service.MCPTT, map[string]bool{}, false},
		{"listed", service.MCPTT, map[string]bool{"b.example": true}, true},
		{"another is listed", service.MCPTT, map[string]bool{"c.example": true}, false},
		{"a service that the group lacks", service.MCData, nil, false},
	} {
		g := groupWith()
		g.Partners[c.svc] = c.partners
		if got := g.PermitsPartner(c.svc, "b.example"); got != c.want {
			t.Errorf("%s: permitted is %t", c.name, got)
		}
	}
}

func TestProtectsLessThan(t *testing.T) {
	t.Parallel()
	none, media, control := Settings{}, Settings{ProtectMedia: true}, Settings{ProtectControl: true}
	both := Settings{ProtectMedia: true, ProtectControl: true}
	for _, c := range []struct {
		own, other Settings
		want       bool
	}{
		{none, none, false}, {both, both, false}, {both, media, false}, {none, Settings{Priority: 9}, false},
		{none, media, true}, {media, both, true}, {media, control, true}, {control, media, true},
	} {
		if got := c.own.ProtectsLessThan(c.other); got != c.want {
			t.Errorf("%+v protects less than %+v: %t", c.own, c.other, got)
		}
	}
}
