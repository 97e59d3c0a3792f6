// Package store keeps all state of a node: typed tables in memory, backed by a
// durable key-value store.
//
// Every row has two values. Transactions run one at a time and see the head,
// which includes changes that are still on their way to the disk. Everyone else
// sees only what is committed, so nothing is shown that a crash could take
// back. One committer writes all waiting transactions with a single sync.
//
// Several nodes can share one store in PostgreSQL (OpenCluster). Each has all
// tables in memory, and transactions are serial across them. Followers hear of
// every node's changes; triggers and OnCommit run only on the node that writes.
// View may lag behind other nodes unless Sync precedes it. NodeID explains how
// work gets one owner. With Pebble the same calls describe a cluster of one.
//
// Records are immutable: to change one, put a changed copy. They are encoded as
// CBOR, with integer keys (`cbor:"1,keyasint"`). A key's number and meaning are
// part of the data format and never change; new fields take new numbers.
package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

// ErrUnavailable is wrapped by every error that means "try later". The change
// was not stored, unless the connection to PostgreSQL broke during its commit:
// then it may yet show, as another node's change would.
var ErrUnavailable = errors.New("the store is unavailable")

// ErrNoRoom is wrapped too if the cause is a disk that is nearly full.
var ErrNoRoom = errors.New("free some space")

var errClosed = unavailable(errors.New("it is closed"))

func unavailable(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// FormatVersion is the data format that this build writes, and the newest that
// it opens. Raise it when an older build would misread or drop stored data.
const FormatVersion = 2

func checkVersion(version int) error {
	if version > FormatVersion {
		return fmt.Errorf("it has format version %d, but this mcxd reads up to version %d: upgrade mcxd", version, FormatVersion)
	}
	return nil
}

// backend is the durable half of a Store.
type backend interface {
	// scan visits the records under a prefix, as of one moment. The slices are valid only during the call.
	scan(prefix string, visit func(key, value []byte) error) error
	close() error
}

// committer is a backend that this process has to itself.
type committer interface {
	backend
	// commit applies the writes atomically and returns once they are durable.
	commit(writes []write) error
}

// write stores a value, or deletes the key when the value is nil.
type write struct {
	key   string
	value []byte
}

// wipeKey, as the key of a write, deletes every exported record.
const wipeKey = ""

// withoutWiped drops the writes that a later one wipes.
func withoutWiped(writes []write) []write {
	for i, w := range slices.Backward(writes) {
		if w.key == wipeKey {
			spared := slices.DeleteFunc(slices.Clone(writes[:i]), func(w write) bool { return w.key == wipeKey || exported(w.key) })
			return append(spared, writes[i:]...)
		}
	}
	return writes
}

// prefix is that of the key's table.
func (w write) prefix() string { return w.key[:strings.IndexByte(w.key, '/')+1] }

// change is one row's step from one value to the next.
type change interface {
	undo()     // takes it out of the head
	commit()   // shows it to readers
	announce() // tells the table's followers
	// announceLater gives what tells those who follow now. Any others have seen the change in the table.
	announceLater() func()
}

// batch is the transactions that share one sync.
type batch struct {
	writes  []write
	changes []change
	acks    []func()
	size    int       // transactions
	latest  time.Time // when the last of them ran
	done    chan struct{}
	err     error
}

// Store is a set of tables that change together.
type Store struct {
	backend   backend
	cluster   *cluster // the backend, if it is PostgreSQL
	tables    growing[declared]
	observers growing[func(Commit)]
	users     sync.WaitGroup // who reads the backend beside the committer
	indexing  sync.WaitGroup // the indexes that are being built

	mu      sync.RWMutex // guards the tables and the fields below
	filling *batch       // nil when no transaction waits
	syncing *batch       // nil when the committer is idle
	closed  bool
	scratch Tx // lends its slices to each transaction

	secretsMu sync.Mutex
	secrets   *Table[string, []byte] // nil until it is needed

	leaving sync.Once
	acking  sync.RWMutex // held while a commit is visible but not yet acknowledged
	wake    chan struct{}
	ended   chan struct{}
}

func newStore(b backend) *Store {
	return &Store{backend: b, wake: make(chan struct{}, 1), ended: make(chan struct{})}
}

func start(b committer) *Store { return startPaced(b, 0) }

func startPaced(b committer, spacing time.Duration) *Store {
	s := newStore(b)
	go s.commitLoop(b, &pacer{spacing: spacing})
	return s
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Reader is a consistent state to read tables from: a *Tx, or the argument of View.
type Reader interface{ side() side }

type side uint8

const (
	head side = iota
	committed
)

type view struct{}

func (view) side() side { return committed }

// View calls read with the committed state. Writers wait meanwhile, so collect
// records there and work on them afterwards. It must not call View or Update.
func (s *Store) View(read func(Reader)) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	read(view{})
}

// Tx is a serialisable transaction.
type Tx struct {
	writes  []write
	changes []change
	acks    []func()
	err     error
}

func (*Tx) side() side { return head }

// OnCommit runs ack once the transaction is durable, before any follower hears
// of it. ack must not block, and must not call Update.
func (tx *Tx) OnCommit(ack func()) { tx.acks = append(tx.acks, ack) }

// Update runs fn as a transaction and returns once its changes, and all that
// it read, are durable. If fn fails or panics nothing changes.
//
// Transactions run one at a time, so parse and verify beforehand. fn must not
// call View or Update, and should leave its effects to OnCommit.
func (s *Store) Update(fn func(*Tx) error) (err error) {
	var pending *batch
	if c := s.cluster; c == nil {
		pending, err = s.run(fn)
	} else if refused := c.await(&c.turn, func() { pending, err = s.run(fn) }); refused != nil {
		return refused
	}
	if pending != nil {
		<-pending.done
		if pending.err != nil {
			return pending.err
		}
	}
	return err
}

// run returns the batch on whose fate the outcome of fn depends.
func (s *Store) run(fn func(*Tx) error) (*batch, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errClosed
	}
	tx, kept := new(s.scratch), false
	defer func() {
		if !kept {
			undo(tx.changes)
		}
		s.scratch = Tx{writes: emptied(tx.writes), changes: emptied(tx.changes), acks: emptied(tx.acks)}
		*tx = Tx{}
	}()
	err := fn(tx)
	if err == nil {
		err = tx.err
	}
	if err != nil || len(tx.changes)+len(tx.acks) == 0 {
		if s.filling != nil {
			return s.filling, err
		}
		return s.syncing, err
	}
	kept = true
	if s.filling == nil {
		s.filling = &batch{done: make(chan struct{})}
		signal(s.wake)
	}
	b := s.filling
	b.size, b.latest = b.size+1, time.Now()
	b.writes = append(b.writes, tx.writes...)
	b.changes = append(b.changes, tx.changes...)
	b.acks = append(b.acks, tx.acks...)
	return b, nil
}

// emptied gives a slice for reuse, unless it is too large to keep.
func emptied[T any](used []T) []T {
	if cap(used) > 1024 {
		return nil
	}
	clear(used)
	return used[:0]
}

func undo(changes []change) {
	for _, c := range slices.Backward(changes) {
		c.undo()
	}
}

func (s *Store) commitLoop(disk committer, pace *pacer) {
	defer close(s.ended)
	for range s.wake {
		pace.wait()
		if b := s.nextBatch(); b != nil {
			pace.learn(b)
			_ = s.finish(b, disk.commit) // its transactions get the error
		}
	}
}

func (s *Store) nextBatch() *batch {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.filling, s.syncing = nil, s.filling
	return s.syncing
}

// Commit describes one durable write.
type Commit struct {
	Took         time.Duration // by the disk or the database
	Transactions int           // that shared it
	Err          error
}

// Observe calls observer after each durable write, also one that failed. It must not block.
func (s *Store) Observe(observer func(Commit)) { s.observers.add(observer) }

// finish stores the batch being synced, and tells everyone how that went.
func (s *Store) finish(b *batch, commit func([]write) error) error {
	if len(b.writes) > 0 {
		began := time.Now()
		err := commit(b.writes)
		for _, observer := range s.observers.list() {
			observer(Commit{time.Since(began), b.size, err})
		}
		if err != nil {
			s.abandon(unavailable(err))
			return err
		}
	}
	s.publish(b)
	return nil
}

// abandon fails the batch being synced and the one that was built on top of it.
func (s *Store) abandon(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range []*batch{s.filling, s.syncing} {
		if b != nil {
			undo(b.changes)
			b.err = err
			close(b.done)
		}
	}
	s.filling, s.syncing = nil, nil
}

func (s *Store) publish(b *batch) {
	s.acking.Lock()
	s.mu.Lock()
	for _, c := range b.changes {
		c.commit()
	}
	s.syncing = nil
	s.mu.Unlock()
	for _, ack := range b.acks {
		ack()
	}
	s.acking.Unlock()
	for _, c := range b.changes {
		c.announce()
	}
	close(b.done)
}

// AwaitAcks returns once the OnCommit functions of everything that View has
// shown so far have run. A notifier calls it between reading and sending, so
// that a NOTIFY never overtakes the response to the request that caused it.
func (s *Store) AwaitAcks() {
	s.acking.RLock()
	defer s.acking.RUnlock()
}

// use keeps the backend open until s.users.Done, unless it is too late.
func (s *Store) use() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if !s.closed {
		s.users.Add(1)
	}
	return !s.closed
}

func (s *Store) isClosed() bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.closed
}

// Close commits what is waiting and releases the backend.
func (s *Store) Close() error {
	if s.cluster != nil && s.cluster.members != nil {
		s.leaving.Do(s.cluster.members.leave)
	}
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	close(s.wake)
	s.mu.Unlock()
	<-s.ended
	s.users.Wait()
	return s.backend.close()
}
