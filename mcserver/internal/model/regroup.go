package model

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
)

// MaxConstituents bounds a group regroup, because each of its MESSAGEs lists all the constituents.
const MaxConstituents = 128

// Regroup is a regroup that uses a preconfigured group (TS 24.379 16). Its key is
// its ID without the service, since a group is never regrouped twice.
type Regroup struct {
	Service       service.ID  `cbor:"1,keyasint,omitempty"`
	Preconfigured ident.Group `cbor:"2,keyasint"`
	Requestor     ident.User  `cbor:"3,keyasint"`
	// A group regroup has Groups, and a user regroup has Users.
	Groups []ident.Group `cbor:"4,keyasint,omitempty"`
	Users  []ident.User  `cbor:"5,keyasint,omitempty"`

	// Partners are the domains of the other systems that own constituents.
	Partners []string `cbor:"6,keyasint,omitempty"`
	// PartnerControls says that this server is the non-controlling side, and the
	// only one of Partners is the controlling side.
	PartnerControls bool `cbor:"7,keyasint,omitempty"`
	// Serial tells apart the regroups across systems that have had one ID. It rises.
	Serial Instant `cbor:"8,keyasint,omitempty"`
	// Forming is set while the partners are being asked, to the time at which the regroup
	// is rolled back. Until then it reserves its ID and its constituents, and has no members.
	Forming Instant `cbor:"9,keyasint,omitempty"`

	roster policy.Roster // of Users
}

// IndexUsers derives what Policy needs from Users. Call it before a record is stored, and when it is loaded.
func (r *Regroup) IndexUsers() {
	members := make([]policy.Member, len(r.Users))
	for i, user := range r.Users {
		members[i].ID = user
	}
	r.roster = policy.NewRoster(members...)
}

// Policy returns the preconfigured group's configuration under the regroup's ID and
// members. It returns nil if a local preconfigured group is needed, and is nil.
func (r *Regroup) Policy(id ident.Group, preconfigured *policy.Group) *policy.Group {
	if r.PartnerControls {
		preconfigured = unknownPreconfigured
	}
	if preconfigured == nil {
		return nil
	}
	g := &policy.Group{
		ID: id, Temporary: true, Constituents: r.Groups, Disabled: preconfigured.Disabled,
		Rules: preconfigured.Rules, Settings: preconfigured.Settings, Calls: preconfigured.Calls,
	}
	g.Services[r.Service], g.Rosters[r.Service] = true, r.roster
	return g
}

// unknownPreconfigured stands for the preconfigured group of a partner's regroup. It
// grants nothing, and never counts as protecting less than a constituent.
var unknownPreconfigured = func() *policy.Group {
	g := &policy.Group{}
	for svc := range g.Settings {
		g.Settings[svc] = policy.Settings{ProtectMedia: true, ProtectControl: true}
	}
	return g
}()
