package store

import "iter"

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
	SIP string `cbor:"1,keyasint,omitempty"` // host and port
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

// Leads reports whether this node is to do the work that only one should. That
// is the oldest node, once it has started. There are never two, and for up to a
// lease after a death there is none.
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

// Nodes visits the live nodes, this one too, in no particular order.
func (s *Store) Nodes(r Reader) iter.Seq2[NodeID, Address] {
	return func(yield func(NodeID, Address) bool) {
		if s.cluster == nil {
			yield("", Address{})
			return
		}
		for id, node := range s.cluster.members.table.All(r) {
			if !yield(id, node.Address) {
				return
			}
		}
	}
}

// SetAddress tells the other nodes, shortly, where this one is, under this ID and later ones.
func (s *Store) SetAddress(address Address) {
	if s.cluster != nil {
		s.cluster.members.setAddress(address)
	}
}

// FollowNodes calls follower when a node joins or dies, under the rules of
// Table.Follow. A node that has lost its lease hears of its own death, and then
// of its joining under the new Node(). With Pebble it is never called.
func (s *Store) FollowNodes(follower func(id NodeID, alive bool)) {
	if s.cluster != nil {
		s.cluster.members.table.Follow(func(id NodeID, before, after *member) {
			if before == nil || after == nil {
				follower(id, after != nil)
			}
		})
	}
}
