package mcserver

import (
	"maps"
	"slices"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

// callRetry is the pause after the store has refused the records of calls.
const callRetry = 250 * time.Millisecond

// callRecord is what the other nodes of a cluster know of a call. It is made in
// the transaction that admits the first caller, so a group has one call, and
// from then on it trails the call.
type callRecord struct {
	ID          callID       `cbor:"1,keyasint"`
	Node        store.NodeID `cbor:"2,keyasint"`
	Description string       `cbor:"3,keyasint,omitempty"`
	Legs        []legRecord  `cbor:"4,keyasint,omitempty"`
}

type legRecord struct {
	User    ident.User   `cbor:"1,keyasint"`
	Client  ident.Client `cbor:"2,keyasint"`
	Ringing bool         `cbor:"3,keyasint,omitempty"`
}

// sharing is the calls' part in a cluster. With Pebble it is the zero value. The calls' lock guards the maps.
type sharing struct {
	records *store.Table[groupKey, callRecord]
	changed chan struct{}

	outdated map[topic]struct{} // the groups whose records may be wrong
	// These are the other nodes' calls. A transaction sees all that they have committed.
	elsewhere     map[topic]*callRecord
	elsewhereByID map[callID]topic
	legsElsewhere map[userKey][]legElsewhere
}

type legElsewhere struct {
	legRecord
	group topic
}

// callElsewhere fails the transaction of an INVITE that is for another node.
type callElsewhere struct{ node store.NodeID }

func (callElsewhere) Error() string { return "another node has the group's call" }

func (t topic) groupKey() groupKey { return scope(t.svc, ident.Group(t.id)) }

func (cs *calls) share() error {
	st := cs.server.store
	if !st.Clustered() {
		return nil
	}
	records, err := store.NewLocalTable[groupKey, callRecord](st, "call", nil)
	if err != nil {
		return err
	}
	cs.sharing = sharing{
		records: records, changed: make(chan struct{}, 1), outdated: map[topic]struct{}{},
		elsewhere: map[topic]*callRecord{}, elsewhereByID: map[callID]topic{}, legsElsewhere: map[userKey][]legElsewhere{},
	}
	records.Follow(cs.recordCommitted)
	st.View(func(r store.Reader) {
		cs.mu.Lock()
		defer cs.mu.Unlock()
		for key, record := range records.All(r) {
			cs.note(topicOf(key.split()), record)
		}
	})
	st.FollowNodes(func(store.NodeID, bool) { cs.doubtAll() })
	cs.server.onStart = append(cs.server.onStart, cs.doubtAll, func() { cs.server.sweeper.Go(cs.keepRecords) })
	return nil
}

func (cs *calls) recordCommitted(key groupKey, before, after *callRecord) {
	svc, group := key.split()
	t := topicOf(svc, group)
	cs.mu.Lock()
	if after != nil && after.Node == cs.server.store.Node() {
		cs.note(t, nil)
	} else if cs.note(t, after); cs.byGroup[t] != nil || after != nil && (before == nil || before.Node != after.Node) {
		cs.doubt(t) // its node may be dead already, or this one was taken for dead
	}
	cs.mu.Unlock()
	if before == nil || after == nil || before.Description != after.Description {
		cs.server.groupCommitted(svc, group)
	}
}

// note replaces what is known of another node's call on a group.
func (cs *calls) note(t topic, record *callRecord) {
	if old := cs.elsewhere[t]; old != nil {
		delete(cs.elsewhere, t)
		delete(cs.elsewhereByID, old.ID)
		for _, l := range old.Legs {
			key := scope(t.svc, l.User)
			if cs.legsElsewhere[key] = slices.DeleteFunc(cs.legsElsewhere[key], func(l legElsewhere) bool { return l.group == t }); len(cs.legsElsewhere[key]) == 0 {
				delete(cs.legsElsewhere, key)
			}
		}
	}
	if record != nil {
		cs.elsewhere[t], cs.elsewhereByID[record.ID] = record, t
		for _, l := range record.Legs {
			key := scope(t.svc, l.User)
			cs.legsElsewhere[key] = append(cs.legsElsewhere[key], legElsewhere{l, t})
		}
	}
}

// doubt has a group's record put right soon. It needs the lock.
func (cs *calls) doubt(t topic) {
	if cs.records != nil {
		cs.outdated[t] = struct{}{}
		select {
		case cs.changed <- struct{}{}:
		default:
		}
	}
}

func (cs *calls) doubtAll() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for t := range cs.byGroup {
		cs.doubt(t)
	}
	for t := range cs.elsewhere {
		cs.doubt(t)
	}
}

func (cs *calls) keepRecords() {
	var retry <-chan time.Time
	for {
		select {
		case <-cs.server.closing:
			return
		case <-cs.changed:
		case <-retry:
		}
		var taken map[topic]struct{}
		err := cs.server.store.Update(func(tx *store.Tx) error {
			cs.mu.Lock()
			defer cs.mu.Unlock()
			taken, cs.outdated = cs.outdated, map[topic]struct{}{}
			for t := range taken {
				cs.record(tx, t)
			}
			return nil
		})
		if err != nil { // the store has reported it
			cs.mu.Lock()
			maps.Copy(cs.outdated, taken)
			cs.mu.Unlock()
			retry = time.After(callRetry)
		}
	}
}

// host gives the other live node that has the group's call, if there is one.
func (cs *calls) host(r store.Reader, t topic) (store.NodeID, bool) {
	if cs.records == nil {
		return "", false
	}
	st, record := cs.server.store, cs.records.Get(r, t.groupKey())
	if record == nil || record.Node == st.Node() || !st.Alive(r, record.Node) {
		return "", false
	}
	return record.Node, true
}

// record makes a group's record true. It needs the lock. A node that has only
// lost its lease, as all do when the database is away, thus keeps its calls,
// unless another has begun one meanwhile.
func (cs *calls) record(tx *store.Tx, t topic) {
	if cs.records == nil {
		return
	}
	st, c := cs.server.store, cs.byGroup[t]
	switch _, hosted := cs.host(tx, t); {
	case hosted && c != nil:
		c.end("another node has begun a call on the group")
	case hosted:
	case c == nil || !st.Alive(tx, st.Node()):
		cs.records.Delete(tx, t.groupKey())
	default:
		now := &callRecord{ID: c.id, Node: st.Node(), Description: c.description}
		for _, l := range c.legs {
			now.Legs = append(now.Legs, legRecord{l.user, l.client, l.ringing()})
		}
		if old := cs.records.Get(tx, t.groupKey()); old == nil || !old.equal(now) {
			cs.records.Put(tx, t.groupKey(), now)
		}
	}
}

func (r *callRecord) equal(other *callRecord) bool {
	return r.ID == other.ID && r.Node == other.Node && r.Description == other.Description && slices.Equal(r.Legs, other.Legs)
}
