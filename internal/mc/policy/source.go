// Package policy holds the parsed form of the documents that govern an MC system. A Group has
// members, per-service settings and Rules that grant Actions. A Profile has a user's Rights and
// limits. A ServiceConfig has a service's functional aliases and priorities. The functions on them
// use no store and no clock.
//
// The package also declares the two reference points between the GMS and the MC service server, so
// that neither imports the other: Source in one direction, DynamicSource and StatusSource in the other.
package policy

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// Source is the MC service server's access to group policy and user profiles (TS 23.280 10.1.5.3a).
// It reads the node's store, so that a decision and the policy that it depends on are in one
// transaction.
type Source interface {
	// Group returns a group's policy, or nil if there is no such group.
	Group(r store.Reader, id ident.Group) *Group
	// GroupsOf lists the groups that have the service and list the user, by ID.
	GroupsOf(r store.Reader, svc service.ID, user ident.User) []*Group
	// Profile returns the user's default profile, or nil if there is no such user.
	Profile(r store.Reader, svc service.ID, user ident.User) *Profile
	// SuperiorsOf lists the groups that have this one as a subordinate, by ID.
	SuperiorsOf(r store.Reader, id ident.Group) []ident.Group
	// ServiceConfig returns the service's configuration. It is never nil.
	ServiceConfig(r store.Reader, svc service.ID) *ServiceConfig
	// Subscribe adds an observer. Call it before the node starts to serve.
	Subscribe(Observer)
	// SubscribeServiceConfig is Subscribe for the service configurations.
	SubscribeServiceConfig(changed func(tx *store.Tx, svc service.ID))
	// FollowPolicy adds a commit listener. Call it before the node starts to serve.
	FollowPolicy(Follower)
}

// Follower is called after a change of policy is committed, under the rules of store.Table.Follow:
// on every node of a cluster, and after a restore.
type Follower interface {
	GroupCommitted(id ident.Group, before, after *Group)
	ProfileCommitted(svc service.ID, user ident.User)
	ServiceConfigCommitted(svc service.ID)
}

// Observer is called inside the transaction that changes policy, when Source already returns the
// new policy. Its own writes are therefore stored with the change or not at all. before is nil for
// a creation, and after for a deletion.
type Observer interface {
	GroupChanged(tx *store.Tx, id ident.Group, before, after *Group)
	ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, before, after *Profile)
}

// DefaultProfileName is the name under which our GMS also serves a user's default profile, since
// XCAP offers no way to list a user's documents.
const DefaultProfileName = "mcxd-default.xml"
