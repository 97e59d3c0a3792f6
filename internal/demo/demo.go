// Package demo defines the documents with which --demo seeds an empty store. They describe a
// dispatcher, two firefighters, two chat groups, a preconfigured group for regroups and a
// functional alias.
package demo

import (
	"strings"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// The OpenID Connect client of mcxd client, which --demo registers.
const (
	ClientID    = "mcxd-client"
	RedirectURI = "http://127.0.0.1/callback"
)

// User is a demo user. Its ID is its SIP identity and its ID in every service.
type User struct {
	ID       ident.User
	Name     string // for display
	Password string // for SIP digest
}

// Document is an XCAP document to store.
type Document struct {
	Path string // below the XCAP root, escaped, with no leading slash
	Body string
}

func uri(name, domain string) string { return strings.ToLower("sip:" + name + "@" + domain) }

func chief(domain string) ident.URI { return ident.URI(uri("chief", domain)) }

// Users lists the users, the dispatcher first.
func Users(domain string) []User {
	var users []User
	for _, name := range []string{"Alice", "Bob", "Carol"} {
		users = append(users, User{ident.User(uri(name, domain)), name, strings.ToLower(name) + "-demo"})
	}
	return users
}

// Documents lists the users' profiles, and then the groups, which are in the
// dispatcher's tree.
func Documents(domain string) []Document {
	var (
		documents []Document
		members   []document.MemberSpec
	)
	users := Users(domain)
	dispatcher := users[0].ID
	for _, user := range users {
		profile := document.ProfileSpec{
			Profile: policy.Profile{
				User: user.ID, Preselected: true, Rights: document.DefaultRights, Organization: "Fire Brigade",
				Aliases: []ident.URI{chief(domain)},
			},
			Name: user.Name, ParticipantType: "first responder",
		}
		if user.ID == dispatcher {
			profile.Rights, profile.ParticipantType = policy.AllRights, "dispatcher"
		}
		for _, svc := range service.All {
			documents = append(documents, Document{profile.Path(svc), profile.XML(svc)})
		}
		members = append(members, document.MemberSpec{ID: user.ID, Name: user.Name, ParticipantType: profile.ParticipantType})
	}
	for _, group := range []document.GroupSpec{
		{ID: ident.Group(uri("fire-north", domain)), Name: "Fire North"},
		{ID: ident.Group(uri("fire-south", domain)), Name: "Fire South"},
		{ID: ident.Group(uri("template", domain)), Name: "Regroup template", PreconfiguredOnly: true},
	} {
		group.Services, group.Members = service.All[:], members
		group.Rules = []document.RuleSpec{
			{Actions: document.MemberActions}, {Users: []ident.User{dispatcher}, Actions: document.DispatcherActions},
		}
		documents = append(documents, Document{group.Path(dispatcher), group.XML()})
	}
	return documents
}

// ServiceConfig returns the system's default service configuration with the
// functional alias added, which one user at a time may hold.
func ServiceConfig(system document.Settings, svc service.ID) Document {
	alias := document.AliasSpec{ID: chief(system.Domain), MaxActivations: 1, AllowTakeover: true}
	for _, user := range Users(system.Domain) {
		alias.Users = append(alias.Users, user.ID)
	}
	spec := document.ServiceSpec{System: system, Aliases: []document.AliasSpec{alias}}
	return Document{spec.Path(svc), spec.XML(svc)}
}
