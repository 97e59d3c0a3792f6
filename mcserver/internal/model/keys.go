// Package model holds the records that the MC service server stores, and their keys.
//
// The central record is the User: one user's MC clients in one service, each with
// its affiliations and functional aliases. The other records describe a group
// (Regroup, Emergency) or one user in one group (Alert, AliasBinding,
// RemoteAffiliation). A stored record is never changed in place. Its CBOR field
// numbers are part of the data format, and are never reused.
package model

import (
	"crypto/rand"
	"regexp"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// Instant is a stored point in time.
type Instant = store.Instant

// Scoped is an ID within one service, such as "mcptt sip:ana@mc.example".
type Scoped[ID ~string] string

// Scope returns the key of an ID in a service.
func Scope[ID ~string](svc service.ID, id ID) Scoped[ID] {
	return Scoped[ID](svc.String() + " " + string(id))
}

// Split undoes Scope.
func (k Scoped[ID]) Split() (service.ID, ID) {
	name, id, _ := strings.Cut(string(k), " ")
	svc, _ := service.Parse(name)
	return svc, ID(id)
}

// The keys of a user, a group and a functional alias in one service.
type (
	UserKey  = Scoped[ident.User]
	GroupKey = Scoped[ident.Group]
	AliasKey = Scoped[ident.URI]
)

// MemberKey is the key of a user in a group in one service.
type MemberKey string

// MemberKeyOf returns the key of a user in a group.
func MemberKeyOf(svc service.ID, group ident.Group, user ident.User) MemberKey {
	return MemberKey(string(Scope(svc, group)) + " " + string(user))
}

// Split undoes MemberKeyOf.
func (k MemberKey) Split() (service.ID, ident.Group, ident.User) {
	svc, rest := Scoped[string](k).Split()
	group, user, _ := strings.Cut(rest, " ")
	return svc, ident.Group(group), ident.User(user)
}

// CallID is the user part of a call's session identity (TS 24.379 4.5).
type CallID string

// callIDForm is too particular for a PSI or a group to have it by chance.
var callIDForm = regexp.MustCompile(`^call-[a-z2-7]{26,}$`)

// NewCallID returns a random CallID.
func NewCallID() CallID { return CallID("call-" + strings.ToLower(rand.Text())) }

// CallIDIn returns the call that a URI names, or "" if it is no session identity.
func CallIDIn(uri ident.URI) CallID {
	if callIDForm.MatchString(uri.Name()) {
		return CallID(uri.Name())
	}
	return ""
}
