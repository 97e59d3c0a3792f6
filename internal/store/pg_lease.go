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
	"github.com/jackc/pgx/v5/pgconn"
)

// undefinedColumn is an SQLSTATE.
const undefinedColumn = "42703"

// member is a live node.
type member struct {
	Rank    int64   `cbor:"1,keyasint"` // the lowest leads
	Address Address `cbor:"2,keyasint"`
}

// members keeps this node's lease, and the table of live nodes.
//
// Leases are rows of mcxd_leases. They are renewed outside the lock and the log, so
// that a busy cluster does not lose them. A node that has seen no renewal for a lease's
// length deletes the lease, and then the member that had it. So no wall clock is trusted.
//
// A renewal carries the node's steady time. Every node advances its own to the
// latest that it sees, which gives the cluster one clock.
type members struct {
	cluster *cluster
	table   *Table[NodeID, member]
	db      lazyConn
	stop    context.CancelFunc
	workers sync.WaitGroup
	changed chan struct{}       // the table may be out of date
	seen    map[NodeID]sighting // only findDead uses it

	leadListeners appendOnly[func()]

	mu             sync.Mutex
	leased         NodeID        // the ID that has the lease
	deadline       time.Time     // a little before other nodes may end it; zero once it is lost
	uptimeDeadline time.Duration // the same on the clock of uptime
	joined         NodeID        // the last of our IDs to reach the table
	oldest         NodeID
	address        Address
	dead           []NodeID
	local          netip.Addr
	led            NodeID // the last of our IDs for which leadListeners were called
}

// lease is a row of mcxd_leases.
type lease struct {
	Node   NodeID
	Clock  Instant // the node's steady time at the renewal
	Length time.Duration
	Age    time.Duration // by the database's wall clock
}

// sighting is when this node first saw a renewal.
type sighting struct {
	clock Instant
	at    time.Time
}

// readLeases returns the latest renewal first.
func (m *members) readLeases(ctx context.Context) (leases []lease, err error) {
	err = m.db.doRepeatable(ctx, func(c operation) error {
		rows, _ := c.Query(c.ctx, // the rows have its error
			"SELECT node, clock, length, clock_timestamp() - renewed FROM mcxd_leases ORDER BY clock DESC")
		leases, err = pgx.CollectRows(rows, pgx.RowToStructByPos[lease])
		return err
	})
	return leases, err
}

// adoptClock continues the cluster's clock from the latest renewal, which stays when the last node stops.
func (m *members) adoptClock(ctx context.Context) error {
	leases, err := m.readLeases(ctx)
	// A great age may be a step of the database's clock. The next renewal of a live node then corrects it.
	if len(leases) > 0 && leases[0].Age > time.Minute && sleep(ctx, 3*pollEvery) {
		leases, err = m.readLeases(ctx)
	}
	if len(leases) > 0 && leases[0].Clock != 0 {
		m.cluster.store.clock.resume(leases[0].Clock.Add(max(leases[0].Age, 0)))
	}
	return err
}

func (c *cluster) join() error {
	table, err := NewLocalTable[NodeID, member](c.store, "node", nil)
	if err != nil {
		return err
	}
	m := &members{cluster: c, table: table, db: lazyConn{hosts: c.hosts}, changed: make(chan struct{}, 1)}
	table.Follow(m.tableChanged)
	ctx, stop := context.WithCancel(c.open)
	c.members, m.stop = m, stop
	if err := c.retryAtStart(func() error { return m.adoptClock(c.starting) }); err != nil {
		return err
	}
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

// leaseValid reports whether the lease is still valid. It needs m.mu. The monotonic clock stops
// while a machine is suspended. The wall clock hints at that cheaply, and uptime tells it from a step.
func (m *members) leaseValid() bool {
	if now := time.Now(); !now.Before(m.deadline) || !now.Round(0).Before(m.deadline) && uptime() >= m.uptimeDeadline {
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
	for wait := min(m.cluster.options.Lease/8, pollEvery); sleep(ctx, wait); {
		err := m.renew(ctx)
		if sqlState(err) == undefinedColumn { // an earlier release's backup was restored
			err = m.db.do(ctx, func(c operation) error { return migrate(c, m.cluster.options) })
		}
		if m.cluster.started.Load() && ctx.Err() == nil {
			m.cluster.noteRenewal(err)
		}
		if err == nil {
			_ = m.findDead(ctx) // the next renewal gets the same error
		}
		signal(m.changed)
	}
}

// renew extends the lease, or takes a new one under a new ID if it is lost.
func (m *members) renew(ctx context.Context) error {
	m.mu.Lock()
	old, fresh := m.leased, !m.leaseValid()
	m.mu.Unlock()
	id, query := old, "UPDATE mcxd_leases SET renewed = clock_timestamp(), length = $2, clock = $3 WHERE node = $1"
	if fresh {
		id, query = NodeID(rand.Text()[:13]), `INSERT INTO mcxd_leases (node, renewed, length, clock)
			VALUES ($1, clock_timestamp(), $2, $3) ON CONFLICT (node) DO UPDATE SET clock = $3`
	}
	length := m.cluster.options.Lease
	return m.db.doRepeatable(ctx, func(c operation) error {
		// The other nodes start counting later than this, and count for longer.
		deadline, uptimeDeadline := time.Now().Add(length-length/8), uptime()+length-length/8
		result, err := c.Exec(c.ctx, query, id, length, m.cluster.store.clock.steady())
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
			m.leased, m.deadline, m.uptimeDeadline = id, deadline, uptimeDeadline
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
	leases, err := m.readLeases(ctx)
	if err != nil {
		return err
	}
	if err := m.deleteExpired(ctx, leases); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range known {
		if _, leased := m.seen[id]; !leased && !slices.Contains(m.dead, id) {
			m.dead = append(m.dead, id)
		}
	}
	return nil
}

// deleteExpired leaves in m.seen the leases that remain.
func (m *members) deleteExpired(ctx context.Context, leases []lease) error {
	var batch pgx.Batch
	seen := make(map[NodeID]sighting, len(leases))
	for _, l := range leases {
		m.cluster.store.clock.advance(l.Clock)
		first, known := m.seen[l.Node]
		if !known || first.clock != l.Clock {
			first = sighting{l.Clock, time.Now()}
		}
		if seen[l.Node] = first; time.Since(first.at) > l.Length {
			batch.Queue("DELETE FROM mcxd_leases WHERE node = $1 AND clock = $2", l.Node, l.Clock).
				Exec(func(result pgconn.CommandTag) error {
					if result.RowsAffected() > 0 {
						delete(seen, l.Node)
					}
					return nil
				})
		}
	}
	if m.seen = seen; batch.Len() == 0 {
		return nil
	}
	return m.db.do(ctx, func(c operation) error { return c.send(&batch) })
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
