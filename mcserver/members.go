package mcserver

import (
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
)

// memberKey is a user in a group in one service. It is the key of stored records.
type memberKey string

func memberKeyOf(svc service.ID, group ident.Group, user ident.User) memberKey {
	return memberKey(string(scope(svc, group)) + " " + string(user))
}

func (k memberKey) split() (service.ID, ident.Group, ident.User) {
	svc, rest := scoped[string](k).split()
	group, user, _ := strings.Cut(rest, " ")
	return svc, ident.Group(group), ident.User(user)
}

// memberTable holds a record for some of the members of each group.
type memberTable[V any] struct {
	*store.Table[memberKey, V]
	byGroup *store.Index[groupKey, memberKey, V]
	byUser  *store.Index[userKey, memberKey, V]
}

// loadMemberTable makes each committed change one of its group's dynamic data.
func loadMemberTable[V any](s *Server, name string) (memberTable[V], error) {
	table, err := store.NewTable[memberKey, V](s.store, name, nil)
	if err != nil {
		return memberTable[V]{}, err
	}
	table.Follow(func(key memberKey, _, _ *V) {
		svc, group, _ := key.split()
		s.groupCommitted(svc, group)
	})
	return memberTable[V]{
		Table: table,
		byGroup: store.NewIndex(table, func(key memberKey, _ *V) []groupKey {
			svc, group, _ := key.split()
			return []groupKey{scope(svc, group)}
		}),
		byUser: store.NewIndex(table, func(key memberKey, _ *V) []userKey {
			svc, _, user := key.split()
			return []userKey{scope(svc, user)}
		}),
	}, nil
}

// prune deletes the records of a group's users that are not to be kept.
func (t memberTable[V]) prune(tx *store.Tx, group groupKey, keep func(ident.User) bool) {
	for _, key := range t.byGroup.Keys(tx, group) {
		if _, _, user := key.split(); !keep(user) {
			t.Delete(tx, key)
		}
	}
}
