package demoscript

import (
	"mcxd/internal/demo"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// A scene is a title, and what happens under it.
type scene struct {
	title string
	beats []beat
}

// A beat is a command that one user gives. It is over once each user in hears has
// printed a line with those words.
type beat struct {
	who, command string
	refused      bool
	hears        map[string]string
}

const server = "server" // in hears: the server's log

var story = []scene{
	{"Bob and Carol join their crews' groups, and Alice watches", []beat{
		{who: "alice", command: "affiliate fire-north fire-south"},
		{who: "alice", command: "watch fire-north"},
		{who: "bob", command: "affiliate fire-north", hears: map[string]string{"alice": "affiliated: alice, bob"}},
		{who: "carol", command: "affiliate fire-south"},
	}},
	{"Bob tries to regroup, which only a dispatcher may", []beat{
		{who: "bob", command: "regroup incident template fire-north fire-south", refused: true},
	}},
	{"The group warehouse is only for those at the fire", []beat{
		{who: "bob", command: "position 48.8700 2.3300"},
		{who: "bob", command: "affiliate warehouse", refused: true, hears: map[string]string{server: "area"}},
		{who: "bob", command: "position 48.8500 2.3000", hears: map[string]string{"bob": "entered"}},
		{who: "bob", command: "affiliate warehouse"},
		{who: "carol", command: "position 48.8520 2.3040", hears: map[string]string{"carol": "entered"}},
		{who: "carol", command: "affiliate warehouse"},
		{who: "carol", command: "position 48.8620 2.3100", hears: map[string]string{"carol": "my groups: fire-south\n"}},
	}},
	{"Bob is trapped", []beat{
		{who: "bob", command: "alert fire-north", hears: map[string]string{"alice": "EMERGENCY ALERT"}},
		{who: "bob", command: "emergency fire-north", hears: map[string]string{"alice": "EMERGENCY STATE"}},
	}},
	{"He is out, and Alice ends the emergency", []beat{
		{who: "alice", command: "cancel-alert fire-north bob", hears: map[string]string{"bob": "cancelled the emergency alert"}},
		{who: "alice", command: "cancel-emergency fire-north", hears: map[string]string{"bob": "cancelled the emergency state"}},
	}},
	{"Alice joins the two crews for the rest of the incident", []beat{
		{who: "alice", command: "regroup incident template fire-north fire-south", hears: map[string]string{"bob": "the regroup", "carol": "the regroup"}},
		{who: "alice", command: "watch incident", hears: map[string]string{"alice": "affiliated: alice, bob, carol"}},
	}},
}

// warehouse is a group with an area of about a square kilometre.
func warehouse(domain string) document.GroupSpec {
	area := [][]geo.Point{{{Lat: 48.845, Lon: 2.293}, {Lat: 48.845, Lon: 2.307}, {Lat: 48.855, Lon: 2.307}, {Lat: 48.855, Lon: 2.293}}}
	group := document.GroupSpec{
		ID: ident.Group(ident.Complete("warehouse", domain)), Name: "Warehouse fire", Services: []service.ID{service.MCPTT},
		Rules: []document.RuleSpec{{Actions: policy.InitiateCall | policy.JoinCall}}, Permitted: area, Mandatory: area,
	}
	for _, user := range demo.Users(domain) {
		group.Members = append(group.Members, document.MemberSpec{ID: user.ID, Name: user.Name})
	}
	return group
}
