package delivery

import (
	"time"

	"mcxd/internal/store"
)

// saveRetry is the pause after the store has failed to write the progress.
const saveRetry = time.Second

// saved is the clients that a notice had left when its progress was taken.
type saved struct {
	notice    *active
	remaining []progress
}

func (s *sender) markUnsaved(a *active) {
	s.unsaved[a] = struct{}{}
	if !s.saving {
		s.saving = true
		s.loop.Add(s.save)
	}
}

// save stores the progress of all notices in one transaction, away from the loop. Progress
// that is made meanwhile goes into the next one.
func (s *sender) save() {
	if s.saving = len(s.unsaved) > 0; !s.saving || s.closed.Load() {
		return
	}
	batch, size := s.takeUnsaved()
	s.savers.Go(func() {
		delay := time.Duration(size) * costPerRecipient
		if err := s.write(batch); err != nil { // the store has reported it
			delay = saveRetry
			s.loop.Add(func() {
				for _, item := range batch {
					s.unsaved[item.notice] = struct{}{}
				}
			})
		}
		s.after(delay, s.save)
	})
}

func (s *sender) takeUnsaved() (batch []saved, size int) {
	for a := range s.unsaved {
		if a.remaining == nil {
			continue
		}
		item := saved{a, make([]progress, 0, len(a.remaining))}
		for _, p := range a.remaining {
			item.remaining = append(item.remaining, *p)
		}
		batch, size = append(batch, item), size+len(item.remaining)
	}
	clear(s.unsaved)
	return batch, size
}

func (s *sender) write(batch []saved) error {
	if len(batch) == 0 {
		return nil
	}
	table := s.notices.table
	return s.store.Update(func(tx *store.Tx) error {
		for _, item := range batch {
			switch stored := table.Get(tx, item.notice.key); {
			case stored == nil || stored.Serial != item.notice.Serial:
			case len(item.remaining) == 0:
				table.Delete(tx, item.notice.key)
			default:
				updated := *stored
				updated.ToAll, updated.To = false, item.remaining
				table.Put(tx, item.notice.key, &updated)
			}
		}
		return nil
	})
}
