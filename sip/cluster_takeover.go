package sip

import (
	"errors"
	"slices"
	"time"

	"mcxd/internal/clusterbus"
	"mcxd/internal/store"
)

// A subscription stays with the node that accepted it for as long as that node lives, whichever node
// receives its refreshes. So two nodes never notify at once, and a new owner starts above the CSeqs that
// the previous one had reserved.

// takeoverStep bounds the subscriptions in one transaction, so that a takeover does not delay requests.
const takeoverStep = 256

var errNotOwner = errors.New("this node has lost its lease")

// reassignOrphans runs on the leader, and finds new owners for the subscriptions whose owner has died.
func (n *notifier) reassignOrphans(time.Time) {
	st := n.server.store
	if !st.Leads() || !n.orphaned.Swap(false) {
		return
	}
	var orphans []dialogKey
	st.View(func(r store.Reader) {
		for key, sub := range n.table.All(r) {
			if !st.Alive(r, sub.Owner) {
				orphans = append(orphans, key)
			}
		}
	})
	for keys := range slices.Chunk(orphans, takeoverStep) {
		step := func(tx *store.Tx) error { n.reassign(tx, keys); return nil }
		if n.server.ctx.Err() != nil || st.Update(step) != nil {
			n.orphaned.Store(true) // the store has reported its fault
			return
		}
	}
}

// reassign assigns each subscription to the node that has its flow, or else round-robin to the live nodes.
func (n *notifier) reassign(tx *store.Tx, keys []dialogKey) {
	st := n.server.store
	owners, byName := []store.NodeID{st.Node()}, map[clusterbus.Name]store.NodeID{}
	for id, address := range st.Nodes(tx) {
		if address.Name != 0 {
			if byName[clusterbus.Name(address.Name)] = id; id != owners[0] {
				owners = append(owners, id)
			}
		}
	}
	for i, key := range keys {
		if old := n.table.Get(tx, key); old != nil && !st.Alive(tx, old.Owner) {
			sub, near := *old, false
			if sub.Owner, near = byName[sub.Path.Flow.Node]; !near {
				sub.Owner = owners[i%len(owners)]
			}
			sub.unsent = false
			n.table.Put(tx, key, &sub)
		}
	}
}

// checkOwner schedules a reassignment if a subscription is committed with a dead owner, as after a restore.
func (n *notifier) checkOwner(sub *subscription) {
	if st := n.server.store; sub != nil && !st.Holds(sub.Owner) {
		st.View(func(r store.Reader) {
			if !st.Alive(r, sub.Owner) {
				n.orphaned.Store(true)
			}
		})
	}
}

// onLeaderChange schedules the LeaderOnly subscriptions, which then start or stop.
func (h *nextHop) onLeaderChange() {
	h.mu.Lock()
	defer h.unlockAndSend()
	for sub := range h.subscribers {
		if sub.options.LeaderOnly {
			sub.schedule()
		}
	}
}

// leftToLeader reports whether the subscription is LeaderOnly and this node is not the leader.
func (sub *Subscriber) leftToLeader() bool {
	return sub.options.LeaderOnly && !sub.hop.server.store.Leads()
}
