// Package dynamicdata gathers a group's dynamic data (TS 23.280 10.1.5.5).
//
// Dynamic data is what changes without the group document changing: the affiliated
// members and their contacts, the regroup, the emergency state, the alerts and the call.
// None of it is stored as such. A Describer reads it from the tables whenever a SIP
// subscription, the JSON API or a GMS in this process needs it.
package dynamicdata

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
	"mcxd/sip"
)

// Calls is the part of dynamic data that is not in the tables.
type Calls interface {
	// Describe returns the SDP of the group's call.
	Describe(service.ID, ident.Group) (sdp string, ongoing bool)
}

// Describer gathers dynamic data.
type Describer struct {
	db    *tables.Tables
	sip   *sip.Server
	calls Calls
}

// New returns a Describer.
func New(db *tables.Tables, server *sip.Server, calls Calls) *Describer {
	return &Describer{db, server, calls}
}

// Group returns all of a group's dynamic data.
func (d *Describer) Group(r store.Reader, g *model.Group) policy.GroupData {
	data := d.State(r, g, func(ident.User) bool { return true })
	for key, u := range d.db.Users.In(r, g.Service, g.ID) {
		_, id := key.Split()
		data.Members = append(data.Members, d.Member(r, g.ID, id, u))
	}
	return data
}

// State returns a group's dynamic data without its members, and with the alias bindings of the wanted users.
func (d *Describer) State(r store.Reader, g *model.Group, wanted func(ident.User) bool) policy.GroupData {
	key := model.Scope(g.Service, g.ID)
	data := policy.GroupData{
		Service: g.Service.String(), Emergency: d.db.Emergency(r, g.Service, g.ID), Members: []policy.MemberData{},
		BroadcastAliases: d.db.Policy.SuperiorsOf(r, g.ID), Aliases: g.Aliases, Regroup: d.Regroup(r, g),
	}
	data.Media, data.CallOngoing = d.calls.Describe(g.Service, g.ID)
	for member := range d.db.Alerts.ByGroup.Find(r, key) {
		_, _, user := member.Split()
		data.Alerts = append(data.Alerts, user)
	}
	for member, binding := range d.db.AliasBindings.ByGroup.Find(r, key) {
		if _, _, user := member.Split(); wanted(user) {
			if data.Bindings == nil {
				data.Bindings = map[ident.User]ident.URI{}
			}
			data.Bindings[user] = binding.Alias
		}
	}
	return data
}

// Member returns how an affiliated user appears in a group.
func (d *Describer) Member(r store.Reader, group ident.Group, id ident.User, u *model.User) policy.MemberData {
	member := policy.MemberData{User: id, Aliases: u.ActiveAliases()}
	for i := range u.Clients {
		c := &u.Clients[i]
		if a := c.Affiliation(group); a != nil {
			member.Clients = append(member.Clients, policy.ClientData{Client: c.ID, Contact: d.Contact(r, c), Since: a.Since})
		}
	}
	return member
}

// Contact returns a client's current Contact URI, which is in its registration and not in its user's record.
func (d *Describer) Contact(r store.Reader, c *model.Client) string {
	return d.sip.ContactOf(r, c.Endpoint)
}

// Regroup describes the regroup that a group is, or is a constituent of. It returns nil if there is none.
func (d *Describer) Regroup(r store.Reader, g *model.Group) *policy.RegroupData {
	whole := g
	if !g.Temporary {
		if whole = d.db.RegroupedInto(r, g.Service, g.Group); whole == nil {
			return nil
		}
	}
	data := &policy.RegroupData{
		ID: whole.ID, Constituents: whole.Constituents, SecurityLowered: whole.LowersSecurityOf(g.Group),
	}
	if whole.Regroup != nil {
		data.Preconfigured, data.Requestor = whole.Regroup.Preconfigured, whole.Regroup.Requestor
	} else if local := whole.LocalConstituents; len(local) > 0 && len(local[0].Regrouped) > 0 {
		data.Requestor = local[0].Regrouped[0].Requestor
	}
	return data
}
