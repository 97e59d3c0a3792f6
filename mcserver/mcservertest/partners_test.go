package mcservertest

import (
	"strings"
	"testing"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

const (
	homeGroup    = "sip:fire-north@mcx.example"
	partnerGroup = "sip:mutual-aid@partner.example"
)

// twoSystems are two demo systems. The partner owns partnerGroup, whose members
// are Bob of the home system and its own Carol.
type twoSystems struct {
	home, partner     *system
	alice, bob, carol *ua.Client
}

func startTwoSystems(t *testing.T) *twoSystems {
	home, homeOptions := newSystem(t, Options{Demo: true})
	partner, partnerOptions := newSystem(t, Options{Demo: true, Domain: "partner.example"})
	servers := StartPartners(t, homeOptions, partnerOptions)
	home.Server, partner.Server = servers[0], servers[1]

	const bob, carol = "sip:bob@mcx.example", "sip:carol@partner.example"
	group := document.GroupSpec{
		ID: partnerGroup, Services: service.All[:], Members: []document.MemberSpec{{ID: bob}, {ID: carol}},
	}
	partner.PutDocument(httpua.GroupPath(group.ID), group.XML())
	profile := document.ProfileSpec{Profile: policy.Profile{User: bob, N2: 2, Groups: []ident.Group{partnerGroup}}}
	home.PutDocument(profile.Path(service.MCPTT), profile.XML(service.MCPTT))
	return &twoSystems{home, partner, home.logOn("alice"), home.logOn("bob"), partner.logOn("carol@partner.example")}
}

func (s *system) logOn(user string) *ua.Client {
	c := s.newAgent(ua.UDPAndTCP).NewClient("mcptt", user, "radio")
	c.LogOn()
	return c
}

// awaitGroups waits until the client's serving system notifies exactly these groups.
func awaitGroups(c *ua.Client, groups ...string) {
	watch := c.Subscribe(c.Watch(c.User))
	for watch.Next(); !watch.Presence().State.Equal(ua.State{c.ID: groups}); {
		watch.Next()
	}
	c.Do(watch.Refresh().Set("Expires", "0"), 200)
}

func affiliate(c *ua.Client, groups ...string) {
	c.Do(c.Affiliate(ua.Unique(), groups...), 200)
	awaitGroups(c, groups...)
}

func TestAffiliationToAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t)
	owner, affiliated := s.partner.admin(), ua.State{s.bob.User: {s.bob.ID}}
	affiliate(s.bob, partnerGroup)
	owner.AwaitAffiliated("mcptt", partnerGroup, affiliated)
	affiliate(s.bob)
	owner.AwaitAffiliated("mcptt", partnerGroup, ua.State{})

	// The owning system ends the affiliation when the user is no longer a member.
	affiliate(s.bob, partnerGroup)
	owner.AwaitAffiliated("mcptt", partnerGroup, affiliated)
	owner.PutGroup(document.GroupSpec{ID: partnerGroup, Services: service.All[:]})
	awaitGroups(s.bob)
}

func TestRegroupAcrossSystems(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t)
	regroup := ua.Regroup{
		ID: ua.URI("incident"), Template: ua.URI("template"), Groups: []string{homeGroup, partnerGroup},
	}
	affiliate(s.bob, partnerGroup)
	affiliate(s.carol, partnerGroup)
	for _, step := range []struct {
		action string
		groups []string
	}{{"create", []string{partnerGroup, regroup.ID}}, {"remove", []string{partnerGroup}}} {
		regroup.Action = step.action
		s.alice.Do(s.alice.Regroup(regroup), 200)
		for _, member := range []*ua.Client{s.bob, s.carol} {
			member.Await("MESSAGE about the regroup", func(m *ua.Message) bool {
				return m.Method() == "MESSAGE" && strings.Contains(m.Body, ">"+step.action+"<")
			})
			awaitGroups(member, step.groups...)
		}
	}
}

func TestEachOfThreePartnersReachesTheOthers(t *testing.T) {
	t.Parallel()
	var (
		systems []*system
		options []Options
	)
	for _, domain := range []string{"a.example", "b.example", "c.example"} {
		s, o := newSystem(t, Options{Demo: true, Domain: domain})
		systems, options = append(systems, s), append(options, o)
	}
	for i, server := range StartPartners(t, options...) {
		systems[i].Server = server
	}
	for _, owner := range systems {
		group := document.GroupSpec{ID: ident.Group("sip:all@" + owner.domain), Services: service.All[:]}
		for _, s := range systems {
			group.Members = append(group.Members, document.MemberSpec{ID: ident.User("sip:bob@" + s.domain)})
		}
		owner.admin().PutGroup(group)
		for _, s := range systems {
			path := "/xcap-root/" + document.GroupAUID + "/global/byGroupID/" + string(group.ID)
			if response := s.Call("GET", path, s.Token("bob"), ""); response.Status() != 200 {
				t.Errorf("Bob of %s reads %s as:\n%s", s.domain, group.ID, response)
			}
		}
	}
}
