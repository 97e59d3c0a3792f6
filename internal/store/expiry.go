package store

import "encoding/binary"

// deadlineTerm sorts as its Instant does.
type deadlineTerm string

func (i Instant) term() deadlineTerm {
	return deadlineTerm(binary.BigEndian.AppendUint64(nil, uint64(max(i, 0))))
}

// sweepSize keeps one sweep's transaction from delaying requests.
const sweepSize = 256

// Expiry expires the records of a table when their deadlines pass. The deadlines
// are in the records, so they hold across a restart.
type Expiry[K ~string, V any] struct {
	index    *Index[deadlineTerm, K, V]
	deadline func(*V) Instant
	expire   func(*Tx, K, *V)
}

// NewExpiry watches a table. A zero deadline means never. expire must delete
// the record or move its deadline.
func NewExpiry[K ~string, V any](t *Table[K, V], deadline func(*V) Instant, expire func(*Tx, K, *V)) *Expiry[K, V] {
	return &Expiry[K, V]{deadline: deadline, expire: expire, index: NewIndex(t, func(_ K, record *V) []deadlineTerm {
		if at := deadline(record); at != 0 {
			return []deadlineTerm{at.term()}
		}
		return nil
	})}
}

// Sweep expires all that is due. The owner of the table calls it regularly.
// In a cluster it does nothing except on the leader.
func (e *Expiry[K, V]) Sweep(now Instant) error {
	table := e.index.table
	for table.store.Leads() {
		var due []K
		table.store.View(func(r Reader) { due = e.due(r, now) })
		if len(due) == 0 {
			return nil
		}
		err := table.store.Update(func(tx *Tx) error {
			for _, key := range e.due(tx, now) {
				// An earlier expire may have deleted or renewed this record.
				if record := table.Get(tx, key); record != nil && e.deadline(record) != 0 && e.deadline(record) <= now {
					e.expire(tx, key, record)
				}
			}
			return nil
		})
		if err != nil || len(due) < sweepSize {
			return err
		}
	}
	return nil
}

func (e *Expiry[K, V]) due(r Reader, now Instant) []K {
	var keys []K
	limit := now.term()
	for key := range e.index.span(r, "", func(t deadlineTerm) bool { return t <= limit }) {
		if keys = append(keys, key); len(keys) == sweepSize {
			break
		}
	}
	return keys
}
