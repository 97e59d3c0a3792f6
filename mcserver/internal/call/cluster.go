package call

import (
	"context"
	"maps"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/model"
	"mcxd/mcserver/internal/tables"
)

// recordRetry is the pause after the store has failed to write the records of calls.
const recordRetry = 250 * time.Millisecond

// callRecord is what the other nodes of a cluster know about a call. It is created in the
// transaction that admits the first caller, so a group has only one call. Later changes
// are written shortly after they happen.
type callRecord struct {
	ID          model.CallID `cbor:"1,keyasint"`
	Node        store.NodeID `cbor:"2,keyasint"`
	Description string       `cbor:"3,keyasint,omitempty"`
	Legs        []legRecord  `cbor:"4,keyasint,omitempty"`
}

type legRecord struct {
	User    ident.User   `cbor:"1,keyasint"`
	Client  ident.Client `cbor:"2,keyasint"`
	Ringing bool         `cbor:"3,keyasint,omitempty"`
}

func (r *callRecord) equal(other *callRecord) bool {
	return r.ID == other.ID && r.Node == other.Node && r.Description == other.Description &&
		slices.Equal(r.Legs, other.Legs)
}

// cluster is the zero value outside a cluster. Calls.mu guards its maps.
type cluster struct {
	records *store.Table[model.GroupKey, callRecord]
	changed chan struct{}
	dirty   map[tables.Topic]struct{} // the groups whose records may be out of date

	// These index the other nodes' calls. A transaction sees all that those nodes have committed.
	onOtherNodes map[tables.Topic]*callRecord
	groupByID    map[model.CallID]tables.Topic
	legsByUser   map[model.UserKey][]remoteLeg
}

// remoteLeg is a leg of a call on another node.
type remoteLeg struct {
	legRecord
	group tables.Topic
}

// onOtherNode fails the transaction of an INVITE that another node must serve.
type onOtherNode struct{ node store.NodeID }

func (onOtherNode) Error() string { return "another node has the group's call" }

func recordKey(group tables.Topic) model.GroupKey {
	return model.Scope(group.Service, ident.Group(group.ID))
}

func (cs *Calls) loadRecords() error {
	st := cs.db.Store
	if !st.Clustered() {
		return nil
	}
	records, err := store.NewLocalTable[model.GroupKey, callRecord](st, "call", nil)
	if err != nil {
		return err
	}
	cs.cluster = cluster{
		records: records, changed: make(chan struct{}, 1), dirty: map[tables.Topic]struct{}{},
		onOtherNodes: map[tables.Topic]*callRecord{}, groupByID: map[model.CallID]tables.Topic{},
		legsByUser: map[model.UserKey][]remoteLeg{},
	}
	records.Follow(cs.recordCommitted)
	st.View(func(r store.Reader) {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		for key, record := range records.All(r) {
			cs.cluster.index(tables.TopicOf(key.Split()), record)
		}
	})
	st.FollowNodes(func(store.NodeID, bool) { cs.markAllDirty() })
	return nil
}

func (cs *Calls) recordCommitted(key model.GroupKey, before, after *callRecord) {
	t := tables.TopicOf(key.Split())
	cs.mu.Lock()
	if after != nil && after.Node == cs.db.Store.Node() {
		cs.cluster.index(t, nil)
	} else {
		cs.cluster.index(t, after)
		// The record's node may be dead already, or this node may have been taken for dead.
		if cs.byGroup[t] != nil || after != nil && (before == nil || before.Node != after.Node) {
			cs.markDirty(t)
		}
	}
	cs.mu.Unlock()
	if before == nil || after == nil || before.Description != after.Description {
		cs.db.Changes.Wake(t)
	}
}

// index replaces what is known about another node's call on a group. record is nil if there is none.
func (c *cluster) index(t tables.Topic, record *callRecord) {
	if old := c.onOtherNodes[t]; old != nil {
		delete(c.onOtherNodes, t)
		delete(c.groupByID, old.ID)
		for _, l := range old.Legs {
			key := model.Scope(t.Service, l.User)
			c.legsByUser[key] = slices.DeleteFunc(c.legsByUser[key], func(l remoteLeg) bool { return l.group == t })
			if len(c.legsByUser[key]) == 0 {
				delete(c.legsByUser, key)
			}
		}
	}
	if record != nil {
		c.onOtherNodes[t], c.groupByID[record.ID] = record, t
		for _, l := range record.Legs {
			key := model.Scope(t.Service, l.User)
			c.legsByUser[key] = append(c.legsByUser[key], remoteLeg{l, t})
		}
	}
}

// markDirty schedules a rewrite of the call's cluster record. The caller holds mu.
func (cs *Calls) markDirty(group tables.Topic) {
	if cs.cluster.records != nil {
		cs.cluster.dirty[group] = struct{}{}
		select {
		case cs.cluster.changed <- struct{}{}:
		default:
		}
	}
}

func (cs *Calls) markAllDirty() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for t := range cs.byGroup {
		cs.markDirty(t)
	}
	for t := range cs.cluster.onOtherNodes {
		cs.markDirty(t)
	}
}

// WriteRecords rewrites the dirty cluster records until the context ends.
func (cs *Calls) WriteRecords(ctx context.Context) {
	cs.markAllDirty()
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-cs.cluster.changed:
		case <-retry:
		}
		var dirty map[tables.Topic]struct{}
		err := cs.db.Store.Update(func(tx *store.Tx) error {
			cs.mu.Lock()
			defer cs.mu.Unlock()
			dirty, cs.cluster.dirty = cs.cluster.dirty, map[tables.Topic]struct{}{}
			for t := range dirty {
				cs.writeRecord(tx, t)
			}
			return nil
		})
		if err != nil { // the store has reported it
			cs.mu.Lock()
			maps.Copy(cs.cluster.dirty, dirty)
			cs.mu.Unlock()
			retry = time.After(recordRetry)
		}
	}
}

// otherNodeWith returns the other live node that has the group's call, if there is one.
func (cs *Calls) otherNodeWith(r store.Reader, group tables.Topic) (store.NodeID, bool) {
	if cs.cluster.records == nil {
		return "", false
	}
	st, record := cs.db.Store, cs.cluster.records.Get(r, recordKey(group))
	if record == nil || record.Node == st.Node() || !st.Alive(r, record.Node) {
		return "", false
	}
	return record.Node, true
}

// writeRecord brings a group's record up to date. The caller holds mu. A node that has only
// lost its lease, as all do while the database is unavailable, keeps its calls, unless
// another node has begun a call on the group meanwhile.
func (cs *Calls) writeRecord(tx *store.Tx, group tables.Topic) {
	st, records, c := cs.db.Store, cs.cluster.records, cs.byGroup[group]
	if records == nil {
		return
	}
	switch _, elsewhere := cs.otherNodeWith(tx, group); {
	case elsewhere && c != nil:
		c.end("another node has begun a call on the group")
	case elsewhere:
	case c == nil || !st.Alive(tx, st.Node()):
		records.Delete(tx, recordKey(group))
	default:
		current := &callRecord{ID: c.id, Node: st.Node(), Description: c.description}
		for _, l := range c.legs {
			current.Legs = append(current.Legs, legRecord{l.user, l.client, l.ringing()})
		}
		if old := records.Get(tx, recordKey(group)); old == nil || !old.equal(current) {
			records.Put(tx, recordKey(group), current)
		}
	}
}
