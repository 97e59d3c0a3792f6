package rules

import (
	"slices"
	"testing"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/refuse"
)

// allowed is the rule of a reason that refuses nothing.
const allowed refuse.Rule = ""

// The groups of fakeLookup that are not local.
const (
	partnerGroup   = "partner"        // has no known areas
	partnerFenced  = "partner-fenced" // has the areas of the group "fenced"
	partnerOther   = "partner-other"  // is not in Bob's profile
	inUnknownPlace = "sip:g@unknown"
)

// latitudes is the area between two parallels.
type latitudes struct{ south, north float64 }

func (l latitudes) Contains(p geo.Point) bool { return l.south <= p.Lat && p.Lat <= l.north }

// The permitted area lies within the mandatory area.
var (
	permitted, mandatory     = latitudes{0, 10}, latitudes{0, 20}
	inner, between, farNorth = &geo.Point{Lat: 5}, &geo.Point{Lat: 15}, &geo.Point{Lat: 25}
)

// fakeLookup has every client at one position.
type fakeLookup struct{ at *geo.Point }

func (fakeLookup) Group(id ident.Group) *policy.Group {
	g := groupOf(id, policy.Member{ID: "bob"})
	switch id {
	case "a", "b", "c":
	case "disabled":
		g.Disabled = true
	case "video":
		g.Services = [service.Count]bool{service.MCVideo: true}
	case "others":
		g = groupOf(id, policy.Member{ID: "carol"})
	case "fenced":
		g.Permitted, g.Mandatory = permitted, mandatory
	case "permitted":
		g.Permitted = permitted
	case "mandatory":
		g.Mandatory = mandatory
	case "closed":
		g.Partners[service.MCPTT] = map[string]bool{}
	case "for-police":
		g.Partners[service.MCPTT] = map[string]bool{"police": true}
	default:
		return nil
	}
	return g
}

func (l fakeLookup) Position(*model.User, *model.Client) *geo.Point { return l.at }

func (fakeLookup) IsPartnerGroup(id ident.Group) bool {
	return slices.Contains([]ident.Group{partnerGroup, partnerFenced, partnerOther}, id)
}

func (l fakeLookup) PartnerAreas(id ident.Group) *policy.Group {
	if id == partnerFenced {
		return l.Group("fenced")
	}
	return nil
}

func (fakeLookup) CheckDomain(id ident.URI) refuse.Reason {
	if id == inUnknownPlace {
		return refuse.Reason{Group: inUnknownPlace, Rule: refuse.RuleNoDomain}
	}
	return refuse.Reason{}
}

// groupOf returns an MCPTT group with no rules.
func groupOf(id ident.Group, members ...policy.Member) *policy.Group {
	g := &policy.Group{ID: id}
	g.Services[service.MCPTT], g.Rosters[service.MCPTT] = true, policy.NewRoster(members...)
	return g
}

func bob(profile *policy.Profile) *UserPolicy {
	return &UserPolicy{Lookup: fakeLookup{}, Service: service.MCPTT, User: "bob", Profile: profile}
}

// bobIn returns Bob as a requester in the group "a", whose rules grant its members the actions.
func bobIn(profile *policy.Profile, actions policy.Action) Requester {
	g := groupOf("a", policy.Member{ID: "bob"})
	g.Rules = []policy.Rule{{ListMember: true, Grants: [service.Count]policy.Action{service.MCPTT: actions}}}
	return Requester{UserPolicy: bob(profile), Client: "radio", Group: &model.Group{Group: g, Service: service.MCPTT}}
}

func TestCheckProfile(t *testing.T) {
	for want, profile := range map[refuse.Rule]*policy.Profile{
		allowed: {}, refuse.RuleNoProfile: nil, refuse.RuleProfileDisabled: {Disabled: true},
	} {
		if got := bob(profile).CheckProfile(); got.Rule != want {
			t.Errorf("CheckProfile with %+v: got %+v, want %q", profile, got, want)
		}
		if got := bob(profile).MayAffiliate("a", nil); got.Rule != want || got.Refused() && got.Group != "a" {
			t.Errorf("MayAffiliate with %+v: got %+v, want %q", profile, got, want)
		}
	}
}

func TestCheckUsable(t *testing.T) {
	for id, want := range map[ident.Group]refuse.Rule{
		"a": allowed, "none": refuse.RuleNoGroup, "video": refuse.RuleNoService, "disabled": refuse.RuleGroupDisabled,
	} {
		if got := CheckUsable(fakeLookup{}.Group(id), id, service.MCPTT); got.Rule != want {
			t.Errorf("%s: got %+v, want %q", id, got, want)
		}
	}
}

func TestARequesterIsOneClientOfOneUser(t *testing.T) {
	r, radio, phone := bobIn(nil, 0), &model.Client{ID: "radio"}, &model.Client{ID: "phone"}
	if !r.Is("bob", radio) || r.Is("bob", phone) || r.Is("carol", radio) {
		t.Error("Is must compare both the user and the client")
	}
}
