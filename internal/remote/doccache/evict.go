package doccache

import (
	"maps"
	"slices"
	"time"

	"mcxd/internal/store"
)

// evictionChunk bounds the keys in one View or transaction, so that eviction does not delay
// requests.
const evictionChunk = 256

func (m *Cache[K, V]) runEviction() {
	ticker := time.NewTicker(m.limits.idle / 24)
	defer ticker.Stop()
	for {
		select {
		case <-m.ctx.Done():
			return
		case <-ticker.C:
		}
		if err := m.evictIdle(store.Now()); err != nil {
			m.config.Log.Warn().Err(err).Msg("unused copies of documents could not be dropped")
		}
	}
}

// evictIdle evicts the copies that nothing has used, needed or asked for lately. It keeps those
// whose peer is down, since they could not be fetched again.
func (m *Cache[K, V]) evictIdle(now store.Instant) error {
	all := m.all()
	idle := func(c *Copy[V]) bool { return store.Instant(c.lastUsed.Load()).Add(m.limits.idle) < now }
	var kept []K
	for keys := range slices.Chunk(slices.Collect(maps.Keys(all)), evictionChunk) {
		m.config.Store.View(func(r store.Reader) {
			for _, key := range keys {
				if m.config.Used(r, key) {
					all[key].touch(now)
				}
				at := m.config.Locate(key)
				if !idle(all[key]) || at.Peer != nil && m.config.Peers.Down(at.Peer, at.PSI) {
					kept = append(kept, key)
				}
			}
		})
	}
	for i := 0; i < len(kept); i++ {
		if c := all[kept[i]]; c != nil {
			delete(all, kept[i])
			kept = append(kept, m.needs(kept[i], c)...)
		}
	}
	for keys := range slices.Chunk(slices.Collect(maps.Keys(all)), evictionChunk) {
		err := m.config.Store.Update(func(tx *store.Tx) error {
			for _, key := range keys {
				if c := m.Table.Get(tx, key); c != nil && idle(c) && !m.config.Used(tx, key) {
					m.Table.Delete(tx, key)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// evictNegative evicts that many of the oldest negative entries. They need their own bound, since
// any sender of a request can name documents that do not exist.
func (m *Cache[K, V]) evictNegative(tx *store.Tx, excess int64) {
	var oldest []K
	for key := range m.negative.WithPrefix(tx, "") {
		if int64(len(oldest)) >= excess {
			break
		}
		if !m.config.Used(tx, key) {
			oldest = append(oldest, key)
		}
	}
	for _, key := range oldest {
		m.Table.Delete(tx, key)
	}
}
