package dynamicdata

import (
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/store"
)

// FollowStatus subscribes to the regroup and emergency status of the existing groups, and of later ones.
func (v *View) FollowStatus(source policy.StatusSource, existing func() []ident.Group) {
	v.statusSource = source
	v.statuses.start(existing, func(id ident.Group, latest *atomic.Pointer[policy.Status]) func() {
		return source.SubscribeStatus(id, func(status policy.Status) { latest.Store(&status) })
	})
}

// Status asks the source for a group's status. Decisions use it, because a notification may arrive too late.
func (v *View) Status(r store.Reader, id ident.Group) policy.Status {
	if v.statusSource == nil {
		return policy.Status{}
	}
	return v.statusSource.Status(r, id)
}

// NotifiedStatus returns the status in the last notification for the group.
func (v *View) NotifiedStatus(id ident.Group) policy.Status {
	if latest := v.statuses.state(id); latest != nil && latest.Load() != nil {
		return *latest.Load()
	}
	return policy.Status{}
}

// Describe fetches all the dynamic data of a group or a regroup from the source.
func (v *View) Describe(id ident.Group) []policy.GroupData {
	if v.statusSource == nil {
		return nil
	}
	return v.statusSource.Describe(id)
}
