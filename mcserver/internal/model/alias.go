package model

import (
	"slices"

	"mcxd/internal/mc/ident"
)

// Activation is a functional alias that a client has activated (TS 24.379 9A).
type Activation struct {
	Alias ident.URI `cbor:"1,keyasint"`
	Since Instant   `cbor:"2,keyasint"`
}

// AliasUser is a user that has activated an alias.
type AliasUser struct {
	User  ident.User
	Since Instant
}

// AliasBinding is the functional alias under which a user appears in a group
// (TS 24.379 9A.4). It outlasts log-off and deactivation.
type AliasBinding struct {
	Alias ident.URI `cbor:"1,keyasint"`
}

// ActivatedSince returns when the user first activated an alias at any client, or 0.
func (u *User) ActivatedSince(alias ident.URI) (since Instant) {
	for i := range u.AllClients() {
		for _, a := range u.Clients[i].Aliases {
			if a.Alias == alias && (since == 0 || a.Since < since) {
				since = a.Since
			}
		}
	}
	return since
}

// ActiveAliases lists the aliases that the user has activated at any client.
func (u *User) ActiveAliases() (aliases []ident.URI) {
	for i := range u.AllClients() {
		for _, a := range u.Clients[i].Aliases {
			aliases = append(aliases, a.Alias)
		}
	}
	slices.Sort(aliases)
	return slices.Compact(aliases)
}
