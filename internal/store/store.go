// Package store keeps all state of a node: typed tables in memory, backed by a
// durable key-value store.
//
// Every row has two values. Transactions run one at a time and see the
// uncommitted state, which includes changes that are not yet on the disk. All
// other readers see the committed state, so they never see what a crash could
// undo. One goroutine writes all waiting transactions with a single sync.
//
// Code can react to a change at three points, in this order:
//
//   - An in-transaction hook (Table.OnWrite) runs with the write, and may write too.
//   - A commit hook (Tx.OnCommit) runs once the transaction is durable, for
//     example to send the response.
//   - A commit listener (Table.Follow) receives each committed change, for
//     example to send a NOTIFY.
//
// Several nodes can share one store in PostgreSQL (OpenCluster). Each has all
// tables in memory, and transactions are serial across them. Commit listeners
// receive every node's changes; hooks run only on the node that writes. View may
// lag behind other nodes unless Sync precedes it. NodeID explains how work gets
// one owner. With Pebble the same calls describe a cluster of one node.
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

	"github.com/rs/zerolog"
)

// ErrUnavailable is wrapped by every error that means "try later". Outcome says what became of the change.
var ErrUnavailable = errors.New("the store is unavailable")

// inDoubtError is wrapped too if PostgreSQL was sent the commit, and did not confirm it.
// The change may still appear, like another node's.
type inDoubtError struct{ cause error }

func (e inDoubtError) Error() string { return "the commit was not confirmed: " + e.cause.Error() }

// InDoubt reports whether the change that failed with err may have been stored.
func InDoubt(err error) bool { return errors.As(err, new(inDoubtError)) }

// Outcome tells a user what became of a change that failed with ErrUnavailable.
func Outcome(err error) string {
	if InDoubt(err) {
		return "the change may have been stored, so check before you repeat it"
	}
	return "nothing was changed"
}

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
const FormatVersion = 3

func checkVersion(version int) error {
	if version > FormatVersion {
		return fmt.Errorf("it has format version %d, but this mcxd reads up to version %d: upgrade mcxd",
			version, FormatVersion)
	}
	return nil
}

func logUpgrade(log zerolog.Logger, from int) {
	log.Info().Int("from", from).Int("to", FormatVersion).
		Msg("upgrading the store's format: earlier releases will refuse this store")
}

// backend is the durable half of a Store.
type backend interface {
	// scan visits the records under a prefix, as of one moment. The slices are valid only during the call.
	scan(prefix string, visit func(key, value []byte) error) error
	close() error
}

// committer is a backend that no other process writes to.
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

// withoutWiped drops the writes that a later wipeKey makes pointless.
func withoutWiped(writes []write) []write {
	for i, w := range slices.Backward(writes) {
		if w.key == wipeKey {
			kept := slices.DeleteFunc(slices.Clone(writes[:i]), func(w write) bool {
				return w.key == wipeKey || exported(w.key)
			})
			return append(kept, writes[i:]...)
		}
	}
	return writes
}

// prefix returns the prefix of the key's table.
func (w write) prefix() string { return w.key[:strings.IndexByte(w.key, '/')+1] }

// change is one row's step from one value to the next.
type change interface {
	undo()   // reverts it in the uncommitted state
	commit() // applies it to the committed state
	notify() // calls the table's commit listeners
	// notifyLater returns a function that calls the listeners that are registered now.
	// A listener that is added later has already seen the change in the table.
	notifyLater() func()
}

// batch is the transactions that share one sync.
type batch struct {
	writes  []write
	changes []change
	hooks   []func()
	size    int       // transactions
	latest  time.Time // when the last of them ran
	done    chan struct{}
	err     error
}

// Store is a set of tables that change together.
type Store struct {
	backend   backend
	cluster   *cluster // the backend, if it is PostgreSQL
	tables    appendOnly[untypedTable]
	observers appendOnly[func(Commit)]
	users     sync.WaitGroup // readers of the backend other than the commit loop
	indexing  sync.WaitGroup // the indexes that are being built

	mu      sync.RWMutex // guards the tables and the fields below
	filling *batch       // nil when no transaction waits
	syncing *batch       // nil when the commit loop is idle
	closed  bool
	scratch Tx // its slices are reused by each transaction

	clock          *clock
	clockTable     *Table[string, clockRecord]
	stopClockWatch func()

	secretsMu sync.Mutex
	secrets   *Table[string, []byte] // nil until it is needed

	leaving sync.Once
	hooksMu sync.RWMutex // held while a commit is visible but its hooks have not yet run
	wake    chan struct{}
	ended   chan struct{}
}

func newStore(b backend, c *clock) *Store {
	return &Store{
		backend: b, clock: c, stopClockWatch: func() {}, wake: make(chan struct{}, 1), ended: make(chan struct{}),
	}
}

// start returns the store also with an error, for the caller to close.
func start(b committer, spacing time.Duration, c *clock) (*Store, error) {
	s := newStore(b, c)
	go s.commitLoop(b, &pacer{spacing: spacing})
	return s, s.loadClock()
}

func signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// Reader is a consistent state to read tables from: a *Tx, or the argument of View.
type Reader interface{ state() state }

// state selects one of a row's two values.
type state uint8

const (
	uncommitted state = iota
	committed
)

type view struct{}

func (view) state() state { return committed }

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
	hooks   []func()
	err     error
}

func (*Tx) state() state { return uncommitted }

// OnCommit runs hook once the transaction is durable, before any commit listener
// is called. hook must not block, and must not call Update.
func (tx *Tx) OnCommit(hook func()) { tx.hooks = append(tx.hooks, hook) }

// Update runs fn as a transaction and returns once its changes, and all that
// it read, are durable. If fn fails or panics nothing changes.
//
// Transactions run one at a time, so parse and verify beforehand. fn must not
// call View or Update, and should leave its effects to OnCommit.
func (s *Store) Update(fn func(*Tx) error) (err error) {
	var pending *batch
	if c := s.cluster; c == nil {
		pending, err = s.run(fn)
	} else if refused := c.await(&c.writeWaiters, func() { pending, err = s.run(fn) }); refused != nil {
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

// run calls fn, and returns the batch that must commit before its result is valid.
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
		s.scratch = Tx{writes: emptied(tx.writes), changes: emptied(tx.changes), hooks: emptied(tx.hooks)}
		*tx = Tx{}
	}()
	err := fn(tx)
	if err == nil {
		err = tx.err
	}
	if err != nil || len(tx.changes)+len(tx.hooks) == 0 {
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
	b.hooks = append(b.hooks, tx.hooks...)
	return b, nil
}

// emptied clears a slice for reuse, unless it is too large to keep.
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
			pace.observe(b)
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
	Took         time.Duration // in the disk or the database
	Transactions int           // that shared it
	Err          error
}

// Observe calls observer after each durable write, also one that failed. It must not block.
func (s *Store) Observe(observer func(Commit)) { s.observers.add(observer) }

// finish stores the batch being synced, and then publishes it or fails it.
func (s *Store) finish(b *batch, commit func([]write) error) error {
	if len(b.writes) > 0 {
		began := time.Now()
		err := commit(b.writes)
		for _, observer := range s.observers.list() {
			observer(Commit{time.Since(began), b.size, err})
		}
		if err != nil {
			s.failBatches(unavailable(err))
			return err
		}
	}
	s.publish(b)
	return nil
}

// failBatches fails the batch being synced and the one that was built on top of it.
func (s *Store) failBatches(err error) {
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
	s.hooksMu.Lock()
	s.mu.Lock()
	for _, c := range b.changes {
		c.commit()
	}
	s.syncing = nil
	s.mu.Unlock()
	for _, hook := range b.hooks {
		hook()
	}
	s.hooksMu.Unlock()
	for _, c := range b.changes {
		c.notify()
	}
	close(b.done)
}

// AwaitAcks returns once the commit hooks of all changes that are visible to
// View have run. A notifier calls it between reading and sending, so
// that a NOTIFY never overtakes the response to the request that caused it.
func (s *Store) AwaitAcks() {
	s.hooksMu.RLock()
	defer s.hooksMu.RUnlock()
}

// use keeps the backend open until s.users.Done. It returns false if the store is closed.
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
	s.stopClockWatch()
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
	if s.Away() {
		s.cluster.cancelOpen() // nothing can be committed, so do not wait for the probe
	}
	<-s.ended
	s.users.Wait()
	return s.backend.close()
}
