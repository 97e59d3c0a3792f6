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

// rollBack frees the local groups, and owes the removal of the marks.
func (f *pendingGroups) rollBack(id ident.Group, pending *pendingGroup, marked []ident.Group) error {
	return f.server.config.Store.Update(func(tx *store.Tx) error {
		if f.isCurrent(tx, id, pending) {
			f.scheduleRemoval(tx, id, marked, max(store.Now(), pending.Decided))
		}
		return nil
	})
}

func (f *pendingGroups) scheduleRemoval(tx *store.Tx, id ident.Group, marked []ident.Group, decided store.Instant) {
	if len(marked) == 0 {
		f.table.Delete(tx, id)
		return
	}
	f.table.Put(tx, id, &pendingGroup{Decided: decided, Foreign: marked})
}

// reconcile is the errand: it gives up a formation that nobody runs any more, and
// removes marks (TS 24.481 6.3.15).
func (f *pendingGroups) reconcile(ctx context.Context, id ident.Group, record *pendingGroup) error {
	s := f.server
	if record.isForming() {
		if record.Decided >= f.loaded && store.Now() < record.Decided.Add(formingTimeout) {
			return nil
		}
		return f.rollBack(id, record, record.Foreign)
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
		if f.isCurrent(tx, id, record) {
			f.scheduleRemoval(tx, id, left, record.Decided)
		}
		return nil
	})
}

// awaitRemovals hastens the removal of marks that are in a regroup's way, and waits for
// it, so that a client can repeat a regroup at once.
func (f *pendingGroups) awaitRemovals(id ident.Group, foreign []ident.Group) {
	st, ids := f.server.config.Store, []ident.Group{id}
	rollingBack := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(slices.Clone(ids), func(id ident.Group) bool {
			record := f.table.Get(r, id)
			return record == nil || record.isForming()
		})
	}
	err := st.Update(func(tx *store.Tx) error {
		for _, constituent := range foreign {
			ids = append(ids, f.byGroup.Keys(tx, constituent)...)
		}
		ids = rollingBack(tx)
		for _, id := range ids {
			f.table.Put(tx, id, new(*f.table.Get(tx, id))) // a write ends the errand's back-off
		}
		return nil
	})
	if err != nil {
		return // the regroup meets it again
	}
	changed, limit := make(chan struct{}, 1), time.After(responseTimeout)
	for _, id := range ids {
		f.changes.Add(id, changed)
		defer f.changes.Remove(id, changed)
	}
	for {
		var left []ident.Group
		if st.View(func(r store.Reader) { left = rollingBack(r) }); len(left) == 0 {
			return
		}
		select {
		case <-changed:
		case <-limit:
			return
		}
	}
}
