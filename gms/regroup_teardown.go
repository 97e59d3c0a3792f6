package gms

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// rollBack frees the local groups, and schedules the removal of the <on-network-regrouped> elements
// at the partners.
func (p *pendingGroups) rollBack(id ident.Group, pending *pendingGroup, notified []ident.Group) error {
	return p.server.config.Store.Update(func(tx *store.Tx) error {
		if p.isCurrent(tx, id, pending) {
			p.scheduleRemoval(tx, id, notified, max(p.server.config.Store.Serial(tx), pending.Decided))
		}
		return nil
	})
}

func (p *pendingGroups) scheduleRemoval(tx *store.Tx, id ident.Group, notified []ident.Group, decided store.Instant) {
	if len(notified) == 0 {
		p.table.Delete(tx, id)
		return
	}
	p.table.Put(tx, id, &pendingGroup{Decided: decided, Foreign: notified})
}

// reconcile is the reconciler job. It rolls back a pending group that no node is forming any more,
// and removes the <on-network-regrouped> elements at the partners (TS 24.481 6.3.15).
func (p *pendingGroups) reconcile(ctx context.Context, id ident.Group, record *pendingGroup) error {
	s := p.server
	if record.isForming() {
		if record.Decided > p.loaded && store.Now() < record.Decided.Add(formingTimeout) {
			return nil
		}
		return p.rollBack(id, record, record.Foreign)
	}
	errs := inParallel(record.Foreign, func(_ int, constituent ident.Group) (err error) {
		if s.ownerOf(constituent) != nil {
			_, err = s.requestPartner(ctx, regroupedRequest(http.MethodDelete, constituent, id, record.Decided))
		}
		return err
	})
	var left []ident.Group
	for i, err := range errs {
		if err != nil && statusOf(err) != http.StatusNotFound {
			left = append(left, record.Foreign[i])
		}
	}
	if len(left) == len(record.Foreign) {
		return cmp.Or(errs...)
	}
	return s.config.Store.Update(func(tx *store.Tx) error {
		if p.isCurrent(tx, id, record) {
			p.scheduleRemoval(tx, id, left, record.Decided)
		}
		return nil
	})
}

// awaitRemovals retries at once the pending removals that would block a regroup, and waits for
// them, so that a client can repeat a regroup immediately.
func (p *pendingGroups) awaitRemovals(id ident.Group, foreign []ident.Group) {
	st, ids := p.server.config.Store, []ident.Group{id}
	removing := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(slices.Clone(ids), func(id ident.Group) bool {
			record := p.table.Get(r, id)
			return record == nil || record.isForming()
		})
	}
	err := st.Update(func(tx *store.Tx) error {
		for _, constituent := range foreign {
			ids = append(ids, p.byGroup.Keys(tx, constituent)...)
		}
		ids = removing(tx)
		for _, id := range ids {
			p.table.Put(tx, id, new(*p.table.Get(tx, id))) // a write ends the job's back-off
		}
		return nil
	})
	if err != nil {
		return // the regroup will fail with the same error
	}
	changed, limit := make(chan struct{}, 1), time.After(responseTimeout)
	for _, id := range ids {
		p.changes.Add(id, changed)
		defer p.changes.Remove(id, changed)
	}
	for {
		var left []ident.Group
		if st.View(func(r store.Reader) { left = removing(r) }); len(left) == 0 {
			return
		}
		select {
		case <-changed:
		case <-limit:
			return
		}
	}
}
