package store

import (
	"context"
	"iter"
	"maps"
	"net/netip"
	"slices"
)

// NodeID names a node for as long as it keeps one lease. An ID that has died
// never lives again. The one node of a Pebble store always has the empty ID,
// which is never alive in a cluster.
//
// To give work one owner, store Node() in its record. Do the work only while
// Holds(owner). When FollowNodes reports a death, and at start, take over in a
// transaction the records whose owners are not Alive.
type NodeID string

// Address is where other nodes reach a node. It is empty until the node sets it.
type Address struct {
	SIP  string `cbor:"1,keyasint,omitempty"` // host and port, as are the next two
	SIPS string `cbor:"2,keyasint,omitempty"`
	Mesh string `cbor:"3,keyasint,omitempty"` // of the cluster bus
	Name uint32 `cbor:"4,keyasint,omitempty"` // on the cluster bus
}

// Clustered reports whether other nodes may share the store.
func (s *Store) Clustered() bool { return s.cluster != nil }

// Node is this node's ID. After a lost lease it is the dead ID, until the node
// has joined again. It may be called anywhere, as may Holds and Leads.
func (s *Store) Node() NodeID {
	if s.cluster == nil {
		return ""
	}
	return s.cluster.members.self()
}

// Holds reports whether id is this node's and its lease still runs, so that no
// other node can have taken its work. It only reads the clock: call it just
// before each send. Once it has turned false for an ID, it stays so.
func (s *Store) Holds(id NodeID) bool {
	if s.cluster == nil {
		return id == ""
	}
	return s.cluster.members.holds(id)
}

type ownerKey struct{}

// WithOwner marks work as a node's, so that the code that sends its requests can check Holds first.
func WithOwner(ctx context.Context, id NodeID) context.Context {
	return context.WithValue(ctx, ownerKey{}, id)
}

// OwnerOf returns the node set by WithOwner, or "" if the work has no owner.
func OwnerOf(ctx context.Context) NodeID {
	id, _ := ctx.Value(ownerKey{}).(NodeID)
	return id
}

// Leads reports whether this node is the leader, which does the work that only one
// node should. The leader is the oldest node, once it has started. There are never
// two, and for up to a lease after the leader's death there is none.
func (s *Store) Leads() bool {
	return s.cluster == nil || s.cluster.started.Load() && s.cluster.members.leads()
}

// Alive reports whether a node is in the cluster. Joining and dying are
// transactions, so the answer is consistent with the tables.
func (s *Store) Alive(r Reader, id NodeID) bool {
	if s.cluster == nil {
		return id == ""
	}
	return s.cluster.members.table.Get(r, id) != nil
}

// Nodes visits the live nodes, this one too, the oldest first.
func (s *Store) Nodes(r Reader) iter.Seq2[NodeID, Address] {
	return func(yield func(NodeID, Address) bool) {
		if s.cluster == nil {
			yield("", Address{})
			return
		}
		nodes := maps.Collect(s.cluster.members.table.All(r))
		byRank := func(a, b NodeID) int { return int(nodes[a].Rank - nodes[b].Rank) }
		for _, id := range slices.SortedFunc(maps.Keys(nodes), byRank) {
			if !yield(id, nodes[id].Address) {
				return
			}
		}
	}
}

// SetAddress publishes this node's address to the others, under this ID and later
// ones. It does so in the background, and not before Start.
func (s *Store) SetAddress(address Address) {
	if s.cluster != nil {
		s.cluster.members.setAddress(address)
	}
}

// FollowNodes calls listener when a node joins or dies, under the rules of
// Table.Follow. A node that has lost its lease is notified of its own death, and then
// of its joining under the new Node(). With Pebble it is never called.
func (s *Store) FollowNodes(listener func(id NodeID, alive bool)) {
	if s.cluster != nil {
		s.cluster.members.table.Follow(func(id NodeID, before, after *member) {
			if before == nil || after == nil {
				listener(id, after != nil)
			}
		})
	}
}

// FollowAddresses is FollowNodes for any change of what Nodes returns.
func (s *Store) FollowAddresses(listener func()) {
	if s.cluster != nil {
		s.cluster.members.table.Follow(func(NodeID, *member, *member) { listener() })
	}
}

// FollowLead calls listener when Leads may have turned true, under the rules of
// Table.Follow. With Pebble it is never called.
func (s *Store) FollowLead(listener func()) {
	if s.cluster != nil {
		s.cluster.members.leadListeners.add(listener)
	}
}

// Away reports whether PostgreSQL is known not to take writes.
func (s *Store) Away() bool { return s.cluster != nil && s.cluster.away() }

// LocalAddr is the address from which a node reached PostgreSQL when it joined.
// That is loopback for a Unix socket.
func (s *Store) LocalAddr() netip.Addr {
	m := s.cluster.members
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.local.IsValid() {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return m.local
}
