package sip

import (
	"errors"
	"slices"
	"time"

	"mcxd/internal/clusterbus"
	"mcxd/internal/store"
)

// A subscription stays with the node that accepted it for as long as that lives,
// whichever node takes its refreshes. So two nodes never notify at once, and
// each begins above the CSeqs that the last had reserved.

// takeoverStep keeps one transaction from delaying requests.
const takeoverStep = 256

var errNotOwner = errors.New("this node has lost its lease")

// reassignOrphans gives owners to the subscriptions that have none alive.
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
		if n.server.ctx.Err() != nil || st.Update(func(tx *store.Tx) error { n.reassign(tx, keys); return nil }) != nil {
			n.orphaned.Store(true) // the store has reported its fault
			return
		}
	}
}

// reassign prefers the node that has the subscriber's flow, and deals out the rest.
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

// checkOwner has a subscription reassigned that comes with a dead owner, as after a restore.
func (n *notifier) checkOwner(sub *subscription) {
	if st := n.server.store; sub != nil && !st.Holds(sub.Owner) {
		st.View(func(r store.Reader) {
			if !st.Alive(r, sub.Owner) {
				n.orphaned.Store(true)
			}
		})
	}
}

// onLeaderChange starts our subscriptions that only the leader keeps.
func (l *nextHop) onLeaderChange() {
	l.mu.Lock()
	defer l.unlockAndSend()
	for sub := range l.subscribers {
		if sub.options.LeaderOnly {
			sub.schedule()
		}
	}
}

// leftToLeader reports whether the subscription is now another node's to keep.
func (sub *Subscriber) leftToLeader() bool {
	return sub.options.LeaderOnly && !sub.hop.server.store.Leads()
}
