// Package policy is what group documents and user profiles mean, and the two
// reference points over which the GMS and the MC service server inform each
// other. Neither of those packages imports the other.
package policy

import (
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// Source is the MC service server's access to group policy and user profiles
// (TS 23.280 10.1.5.3a). It answers from the node's store, so that a decision
// and the policy that it rests on are in one transaction.
type Source interface {
	// Group gives a group's policy, or nil if there is no such group.
	Group(r store.Reader, id ident.Group) *Group
	// GroupsOf lists the groups that have the service and list the user, by ID.
	GroupsOf(r store.Reader, svc service.ID, user ident.User) []*Group
	// Profile gives the user's default profile, or nil if there is no such user.
	Profile(r store.Reader, svc service.ID, user ident.User) *Profile
	// SuperiorsOf lists the groups that have this one as a subordinate, by ID.
	SuperiorsOf(r store.Reader, id ident.Group) []ident.Group
	// ServiceConfig gives the service's configuration. It is never nil.
	ServiceConfig(r store.Reader, svc service.ID) *ServiceConfig
	// Subscribe adds an observer. Call it before the node starts to serve.
	Subscribe(Observer)
	// SubscribeServiceConfig is Subscribe for the service configurations.
	SubscribeServiceConfig(changed func(tx *store.Tx, svc service.ID))
	// FollowPolicy adds a follower. Call it before the node starts to serve.
	FollowPolicy(Follower)
}

// Follower hears of a committed change of policy, under the rules of
// store.Table.Follow: on every node of a cluster, and after a restore.
type Follower interface {
	GroupCommitted(id ident.Group, before, after *Group)
	ProfileCommitted(svc service.ID, user ident.User)
	ServiceConfigCommitted(svc service.ID)
}

// Observer hears of a change of policy inside the transaction that stores it,
// when Source already gives the new policy. Its reaction is therefore stored
// with the change or not at all. before or after is nil if nothing exists then.
type Observer interface {
	GroupChanged(tx *store.Tx, id ident.Group, before, after *Group)
	ProfileChanged(tx *store.Tx, svc service.ID, user ident.User, before, after *Profile)
}

// DefaultProfileName is the name under which our GMS also serves a user's default
// profile, since XCAP gives a server no way to list a user's documents.
const DefaultProfileName = "mcxd-default.xml"
