// Package tables is the read side of the MC service server's state.
//
// Tables holds the stored tables that several procedures read, their indexes, and the
// lookups that combine them with policy, such as "which partner owns this group".
// Every procedure may read every table, but each table has one writer: Open returns
// the writable tables separately, and the server passes each to its owner alone.
//
// A group's affiliated members are an index over the users' records, so the user's
// view and the group's view cannot disagree. Changes is the feed on which
// subscriptions learn that something they show may have changed.
package tables

import (
	"errors"
	"iter"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
)

// Settings is what the lookups depend on besides the store.
type Settings struct {
	Policy policy.Source
	Peers  *peering.Peers
	PSI    [service.Count]ident.URI
	// RequireToken makes a user show a token even if its IMPU is its MC service ID.
	RequireToken bool
	// AllowUnknownPosition is passed on to rules.UserPolicy.
	AllowUnknownPosition bool
}

// Tables is the server's state, for reading.
type Tables struct {
	Settings
	Store   *store.Store
	Changes Changes

	Users              Users
	Positions          store.ReadOnly[string, model.Positions] // by SIP identity
	Regroups           Regroups
	Emergencies        store.ReadOnly[model.GroupKey, model.Emergency]
	Alerts             Members[model.Alert]
	AliasBindings      Members[model.AliasBinding]
	RemoteAffiliations Members[model.RemoteAffiliation]
	PartnerPublishes   store.ReadOnly[model.MemberKey, model.PartnerPublish]
	// PartnerAreas returns the cached areas of a partner's group, or nil. The cache
	// itself needs Tables, so the server sets this after Open.
	PartnerAreas func(store.Reader, ident.Group) *policy.Group
}

// Writable holds the same tables for their writers, which the comments name.
type Writable struct {
	Users              *store.Table[model.UserKey, model.User]                // userrecord
	Positions          *store.Table[string, model.Positions]                  // location
	Regroups           *store.Table[ident.Group, model.Regroup]               // regroup
	Emergencies        *store.Table[model.GroupKey, model.Emergency]          // emergency
	Alerts             *store.Table[model.MemberKey, model.Alert]             // emergency
	AliasBindings      *store.Table[model.MemberKey, model.AliasBinding]      // alias
	RemoteAffiliations *store.Table[model.MemberKey, model.RemoteAffiliation] // partner
	PartnerPublishes   *store.Table[model.MemberKey, model.PartnerPublish]    // partner
}

// Open loads the tables. Their names are part of the data format.
func Open(st *store.Store, settings Settings) (*Tables, Writable, error) {
	var w Writable
	err := errors.Join(
		load(st, "user", &w.Users, nil),
		load(st, "position", &w.Positions, nil),
		load(st, "regroup", &w.Regroups, func(_ ident.Group, r *model.Regroup) error { r.IndexUsers(); return nil }),
		load(st, "emergency", &w.Emergencies, nil),
		load(st, "alert", &w.Alerts, nil),
		load(st, "alias-binding", &w.AliasBindings, nil),
		load(st, "partner-affiliation", &w.RemoteAffiliations, nil),
		load(st, "partner-publish", &w.PartnerPublishes, nil),
	)
	if err != nil {
		return nil, w, err
	}
	t := &Tables{
		Settings: settings, Store: st,
		Users: indexUsers(w.Users), Positions: w.Positions.ReadOnly(), Regroups: indexRegroups(w.Regroups),
		Emergencies: w.Emergencies.ReadOnly(), PartnerPublishes: w.PartnerPublishes.ReadOnly(),
	}
	t.Alerts = indexMembers(w.Alerts, &t.Changes)
	t.AliasBindings = indexMembers(w.AliasBindings, &t.Changes)
	t.RemoteAffiliations = indexMembers(w.RemoteAffiliations, &t.Changes)
	return t, w, nil
}

func load[K ~string, V any](st *store.Store, name string, table **store.Table[K, V], restore func(K, *V) error) error {
	var err error
	*table, err = store.NewTable(st, name, restore)
	return err
}

// Members is a table with records for some of the members of each group.
type Members[V any] struct {
	store.ReadOnly[model.MemberKey, V]
	ByGroup *store.Index[model.GroupKey, model.MemberKey, V]
	ByUser  *store.Index[model.UserKey, model.MemberKey, V]
}

// indexMembers also reports each committed change as one of the group's dynamic data.
func indexMembers[V any](table *store.Table[model.MemberKey, V], changes *Changes) Members[V] {
	table.Follow(func(key model.MemberKey, _, _ *V) {
		svc, group, _ := key.Split()
		changes.Wake(TopicOf(svc, group))
	})
	return Members[V]{
		ReadOnly: table.ReadOnly(),
		ByGroup: store.NewIndex(table, func(key model.MemberKey, _ *V) []model.GroupKey {
			svc, group, _ := key.Split()
			return []model.GroupKey{model.Scope(svc, group)}
		}),
		ByUser: store.NewIndex(table, func(key model.MemberKey, _ *V) []model.UserKey {
			svc, _, user := key.Split()
			return []model.UserKey{model.Scope(svc, user)}
		}),
	}
}

// Any reports whether a lookup finds anything.
func Any[K, V any](found iter.Seq2[K, V]) bool {
	for range found {
		return true
	}
	return false
}
