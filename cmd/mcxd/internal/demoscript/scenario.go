package demoscript

import (
	"mcxd/internal/demo"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// A section is a title and its steps.
type section struct {
	title string
	steps []step
}

// A step is one user's command. It is finished once the client of each
// user in expect has printed a line with that text.
type step struct {
	actor, command string
	refused        bool
	expect         map[string]string
}

const server = "server" // in expect: the server's log

var scenario = []section{
	{"Bob and Carol join their crews' groups, and Alice watches", []step{
		{actor: "alice", command: "affiliate fire-north fire-south"},
		{actor: "alice", command: "watch fire-north"},
		{actor: "bob", command: "affiliate fire-north",
			expect: map[string]string{"alice": "affiliated: alice, bob"}},
		{actor: "carol", command: "affiliate fire-south"},
	}},
	{"Bob tries to regroup, which only a dispatcher may", []step{
		{actor: "bob", command: "regroup incident template fire-north fire-south", refused: true},
	}},
	{"The group warehouse is only for those at the fire", []step{
		{actor: "bob", command: "position 48.8700 2.3300"},
		{actor: "bob", command: "affiliate warehouse", refused: true, expect: map[string]string{server: "area"}},
		{actor: "bob", command: "position 48.8500 2.3000", expect: map[string]string{"bob": "entered"}},
		{actor: "bob", command: "affiliate warehouse"},
		{actor: "carol", command: "position 48.8520 2.3040", expect: map[string]string{"carol": "entered"}},
		{actor: "carol", command: "affiliate warehouse"},
		{actor: "carol", command: "position 48.8620 2.3100",
			expect: map[string]string{"carol": "my groups: fire-south\n"}},
	}},
	{"Bob is trapped", []step{
		{actor: "bob", command: "alert fire-north", expect: map[string]string{"alice": "EMERGENCY ALERT"}},
		{actor: "bob", command: "emergency fire-north", expect: map[string]string{"alice": "EMERGENCY STATE"}},
	}},
	{"He is out, and Alice ends the emergency", []step{
		{actor: "alice", command: "cancel-alert fire-north bob",
			expect: map[string]string{"bob": "cancelled the emergency alert"}},
		{actor: "alice", command: "cancel-emergency fire-north",
			expect: map[string]string{"bob": "cancelled the emergency state"}},
	}},
	{"Alice joins the two crews for the rest of the incident", []step{
		{actor: "alice", command: "regroup incident template fire-north fire-south",
			expect: map[string]string{"bob": "the regroup", "carol": "the regroup"}},
		{actor: "alice", command: "watch incident",
			expect: map[string]string{"alice": "affiliated: alice, bob, carol"}},
	}},
}

// warehouse is a group with an area of about a square kilometre.
func warehouse(domain string) document.GroupSpec {
	area := [][]geo.Point{{
		{Lat: 48.845, Lon: 2.293}, {Lat: 48.845, Lon: 2.307}, {Lat: 48.855, Lon: 2.307}, {Lat: 48.855, Lon: 2.293},
	}}
	group := document.GroupSpec{
		ID: ident.Group(ident.Complete("warehouse", domain)), Name: "Warehouse fire",
		Services: []service.ID{service.MCPTT}, Permitted: area, Mandatory: area,
		Rules: []document.RuleSpec{{Actions: policy.InitiateCall | policy.JoinCall}},
	}
	for _, user := range demo.Users(domain) {
		group.Members = append(group.Members, document.MemberSpec{ID: user.ID, Name: user.Name})
	}
	return group
}
