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

// abandon frees the local groups, and owes the removal of the marks.
func (f *formations) abandon(id ident.Group, intent *formation, marked []ident.Group) error {
	return f.server.config.Store.Update(func(tx *store.Tx) error {
		if f.holds(tx, id, intent) {
			f.oweRemoval(tx, id, marked, max(store.Now(), intent.Decided))
		}
		return nil
	})
}

func (f *formations) oweRemoval(tx *store.Tx, id ident.Group, marked []ident.Group, decided store.Instant) {
	if len(marked) == 0 {
		f.table.Delete(tx, id)
		return
	}
	f.table.Put(tx, id, &formation{Decided: decided, Foreign: marked})
}

// undo is the errand: it gives up a formation that nobody runs any more, and
// removes marks (TS 24.481 6.3.15).
func (f *formations) undo(ctx context.Context, id ident.Group, record *formation) error {
	s := f.server
	if record.underWay() {
		if record.Decided >= f.loaded && store.Now() < record.Decided.Add(formingTime) {
			return nil
		}
		return f.abandon(id, record, record.Foreign)
	}
	errs := atOnce(record.Foreign, func(_ int, constituent ident.Group) (err error) {
		if s.ownerOf(constituent) != nil {
			_, err = s.ask(ctx, markRequest(http.MethodDelete, constituent, id, record.Decided))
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
		if f.holds(tx, id, record) {
			f.oweRemoval(tx, id, left, record.Decided)
		}
		return nil
	})
}

// settle hastens the removal of marks that are in a regroup's way, and waits for
// it, so that a client can repeat a regroup at once.
func (f *formations) settle(id ident.Group, foreign []ident.Group) {
	st, ids := f.server.config.Store, []ident.Group{id}
	undoing := func(r store.Reader) []ident.Group {
		return slices.DeleteFunc(slices.Clone(ids), func(id ident.Group) bool {
			record := f.table.Get(r, id)
			return record == nil || record.underWay()
		})
	}
	err := st.Update(func(tx *store.Tx) error {
		for _, constituent := range foreign {
			ids = append(ids, f.byGroup.Keys(tx, constituent)...)
		}
		ids = undoing(tx)
		for _, id := range ids {
			f.table.Put(tx, id, new(*f.table.Get(tx, id))) // a write ends the errand's back-off
		}
		return nil
	})
	if err != nil {
		return // the regroup meets it again
	}
	changed, limit := make(chan struct{}, 1), time.After(answerTimeout)
	for _, id := range ids {
		f.changes.Add(id, changed)
		defer f.changes.Remove(id, changed)
	}
	for {
		var left []ident.Group
		if st.View(func(r store.Reader) { left = undoing(r) }); len(left) == 0 {
			return
		}
		select {
		case <-changed:
		case <-limit:
			return
		}
	}
}
