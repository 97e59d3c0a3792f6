package store

import (
	"context"
	"crypto/rand"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// member is a live node.
type member struct {
	Rank    int64   `cbor:"1,keyasint"` // the lowest leads
	Address Address `cbor:"2,keyasint"`
}

// members keeps this node's lease, and the table of live nodes.
//
// Leases are rows of mcxd_leases, on the database's clock. They are renewed
// outside the lock and the log, so that a busy cluster does not lose them. Any
// node deletes a lease that has run out, and then the member that had it.
type members struct {
	cluster *cluster
	table   *Table[NodeID, member]
	db      lazyConn
	stop    context.CancelFunc
	workers sync.WaitGroup
	changed chan struct{} // the table may be out of date

	leadListeners appendOnly[func()]

	mu       sync.Mutex
	leased   NodeID    // the ID that has the lease
	deadline time.Time // a little before the database ends it; zero once it is lost
	joined   NodeID    // the last of our IDs to reach the table
	oldest   NodeID
	address  Address
	dead     []NodeID
	local    netip.Addr
	led      NodeID // the last of our IDs for which leadListeners were called
}

func (c *cluster) join() error {
	table, err := NewLocalTable[NodeID, member](c.store, "node", nil)
	if err != nil {
		return err
	}
	m := &members{cluster: c, table: table, db: lazyConn{config: c.config}, changed: make(chan struct{}, 1)}
	table.Follow(m.tableChanged)
	ctx, stop := context.WithCancel(c.open)
	c.members, m.stop = m, stop
	if err := c.retryAtStart(func() error { return m.renew(c.starting) }); err != nil {
		return err
	}
	m.workers.Go(func() { m.renewLoop(ctx) })
	err = c.retryAtStart(m.register)
	m.workers.Go(func() { m.registerLoop(ctx) })
	return err
}

func (m *members) self() NodeID {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.joined
}

// leaseValid reports whether the lease is still valid. It needs m.mu. It reads the wall
// clock too, because the monotonic one stops while a machine is suspended.
func (m *members) leaseValid() bool {
	if now := time.Now(); !now.Before(m.deadline) || !now.Round(0).Before(m.deadline) {
		m.deadline = time.Time{}
	}
	return !m.deadline.IsZero()
}

func (m *members) holds(id NodeID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return id == m.joined && m.joined == m.leased && m.leaseValid()
}

func (m *members) leads() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.oldest == m.leased && m.leaseValid()
}

func (m *members) setAddress(address Address) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.address = address
	signal(m.changed)
}

func (m *members) tableChanged(id NodeID, before, after *member) {
	if before == nil || after == nil {
		m.cluster.options.Log.Info().Str("node", string(id)).Bool("alive", after != nil).Msg("the cluster has changed")
	}
	m.cluster.store.View(func(r Reader) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.table.Get(r, m.leased) != nil {
			m.joined = m.leased
		}
		m.oldest = ""
		for id, node := range m.table.All(r) {
			if m.oldest == "" || node.Rank < m.table.Get(r, m.oldest).Rank {
				m.oldest = id
			}
		}
	})
	m.notifyLead()
}

func (m *members) notifyLead() {
	m.mu.Lock()
	begins := m.cluster.started.Load() && m.oldest == m.leased && m.led != m.leased
	if begins {
		m.led = m.leased
	}
	m.mu.Unlock()
	if begins {
		for _, listener := range m.leadListeners.list() {
			listener()
		}
	}
}

func (m *members) renewLoop(ctx context.Context) {
	for wait := m.cluster.options.Lease / 8; sleep(ctx, wait); {
		// The commit loop gets the same errors, and logs them.
		if m.renew(ctx) == nil && m.cluster.started.Load() {
			_ = m.findDead(ctx)
		}
		signal(m.changed)
	}
}

// renew extends the lease, or takes a new one under a new ID if it is lost.
func (m *members) renew(ctx context.Context) error {
	m.mu.Lock()
	old, fresh := m.leased, !m.leaseValid()
	m.mu.Unlock()
	id, query := old, "UPDATE mcxd_leases SET expires = clock_timestamp() + $2 WHERE node = $1"
	if fresh {
		id, query = NodeID(rand.Text()[:13]), "INSERT INTO mcxd_leases VALUES ($1, clock_timestamp() + $2)"
	}
	lease := m.cluster.options.Lease
	return m.db.do(ctx, func(c operation) error {
		// The database starts counting later than this, and counts for longer.
		deadline := time.Now().Add(lease - lease/8)
		result, err := c.Exec(c.ctx, query, id, lease)
		if err != nil {
			return err
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		if local, err := netip.ParseAddrPort(c.PgConn().Conn().LocalAddr().String()); err == nil && old == "" {
			m.local = local.Addr().Unmap()
		}
		if result.RowsAffected() == 0 {
			m.deadline = time.Time{}
		} else if fresh || m.leaseValid() {
			m.leased, m.deadline = id, deadline
		}
		if fresh && old != "" {
			m.dead = append(m.dead, old)
			m.cluster.options.Log.Warn().Str("was", string(old)).Str("node", string(id)).
				Msg("this node lost its lease, and joins again")
		}
		return nil
	})
}

// findDead notes the members that have no lease. It lists the members before the leases:
// each had its lease by then, so one that has none now has lost it.
func (m *members) findDead(ctx context.Context) error {
	var known []NodeID
	m.cluster.store.View(func(r Reader) {
		for id := range m.table.All(r) {
			known = append(known, id)
		}
	})
	return m.db.do(ctx, func(c operation) error {
		var (
			batch  pgx.Batch
			leased []NodeID
		)
		batch.Queue("DELETE FROM mcxd_leases WHERE expires < clock_timestamp()")
		batch.Queue("SELECT node FROM mcxd_leases").Query(func(rows pgx.Rows) (err error) {
			leased, err = pgx.CollectRows(rows, pgx.RowTo[NodeID])
			return err
		})
		if err := c.send(&batch); err != nil {
			return err
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, id := range known {
			if !slices.Contains(leased, id) && !slices.Contains(m.dead, id) {
				m.dead = append(m.dead, id)
			}
		}
		return nil
	})
}

// registerLoop writes nothing before Start, since a write would bring other
// nodes' changes to listeners whose components are still being built.
func (m *members) registerLoop(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.changed:
		}
		var due bool
		m.cluster.store.View(func(r Reader) {
			dead, _, self := m.pendingChanges(r)
			due = len(dead) > 0 || self != nil
		})
		if due && m.cluster.started.Load() {
			_ = m.register() // it is due again after the next renewal
		}
	}
}

// pendingChanges returns the members to delete, and this node's record if it is to be written.
func (m *members) pendingChanges(r Reader) (dead []NodeID, id NodeID, self *member) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.state() == committed {
		m.dead = slices.DeleteFunc(m.dead, func(id NodeID) bool { return m.table.Get(r, id) == nil })
	}
	if present := m.table.Get(r, m.leased); m.leaseValid() && (present == nil || present.Address != m.address) {
		self = &member{Address: m.address}
		for _, node := range m.table.All(r) {
			self.Rank = max(self.Rank, node.Rank+1)
		}
		if present != nil {
			self.Rank = present.Rank
		}
	}
	return slices.Clone(m.dead), m.leased, self
}

func (m *members) register() error {
	err := m.cluster.store.Update(func(tx *Tx) error {
		dead, id, self := m.pendingChanges(tx)
		for _, id := range dead {
			m.table.Delete(tx, id)
		}
		if self != nil {
			m.table.Put(tx, id, self)
		}
		return nil
	})
	if err == nil && m.self() == "" {
		return errors.New("the lease ran out before the node had joined")
	}
	return err
}

// leave hands this node's work to the others at once, and not when its lease ends.
func (m *members) leave() {
	m.stop()
	m.workers.Wait()
	m.db.close()
	m.mu.Lock()
	m.deadline, m.dead = time.Time{}, append(m.dead, m.leased)
	m.mu.Unlock()
	if m.self() != "" {
		_ = m.register() // or else the lease runs out
	}
}
