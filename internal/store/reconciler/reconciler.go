// Package reconciler carries out stored intents: work for another server that must
// be done in the end, whatever fails or restarts meanwhile.
//
// The intent is a record of a table. While the record is pending, a Runner has a
// job for it and makes attempts, one at a time for each key. The attempt stores
// its own progress, so the record is the only state. In a cluster the leader
// makes the attempts.
package reconciler

import (
	"context"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/lib/backoff"
	"mcxd/internal/store"
)

var retryDelays = backoff.Policy{First: 100 * time.Millisecond, Max: 5 * time.Second, Jitter: true}

const (
	// attemptTimeout gives up on a peer that accepts a request and never responds.
	attemptTimeout = 5 * time.Second
	// maxAtOnce bounds the concurrent attempts for one peer.
	maxAtOnce = 64
)

// Config describes one kind of job.
type Config[K ~string, V any] struct {
	Store *store.Store
	Table *store.Table[K, V]
	Log   zerolog.Logger
	// Pending reports whether the record needs an attempt. nil means that every record does.
	Pending func(*V) bool
	// Peer names the peer that the attempt waits for, so that a dead one holds up no other.
	Peer func(K, *V) string
	// Attempt does the next step for the committed record, and stores the result.
	// The record may change meanwhile. If it is still pending afterwards, the next
	// attempt comes at once if it has changed, and otherwise after a back-off.
	Attempt func(context.Context, K, *V) error
}

// Runner makes the attempts for one table.
type Runner[K ~string, V any] struct {
	config  Config[K, V]
	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	started bool
	jobs    map[K]*job
	peers   map[string]*peerQueue[K]
}

type job struct {
	changed bool        // since its attempt began
	retry   *time.Timer // set while it backs off
	retries int         // since the record last changed
}

// peerQueue holds the jobs that wait for one peer.
type peerQueue[K ~string] struct {
	keys    []K
	running int
}

// New listens to the table's commits. Call it before the first transaction, and Start once
// requests can be sent.
func New[K ~string, V any](config Config[K, V]) *Runner[K, V] {
	r := &Runner[K, V]{config: config, jobs: map[K]*job{}, peers: map[string]*peerQueue[K]{}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	config.Table.Follow(func(key K, _, after *V) { r.wake(key, after) })
	config.Store.FollowLead(r.wakeAll)
	return r
}

// Start begins the jobs for the stored records.
func (r *Runner[K, V]) Start() {
	r.mu.Lock()
	r.started = true
	r.mu.Unlock()
	r.wakeAll()
}

func (r *Runner[K, V]) wakeAll() {
	r.config.Store.View(func(st store.Reader) {
		for key, record := range r.config.Table.All(st) {
			r.wake(key, record)
		}
	})
}

// Close ends the attempts under way. Pending records stay stored.
func (r *Runner[K, V]) Close() {
	r.mu.Lock()
	r.cancel()
	for _, j := range r.jobs {
		if j.retry != nil {
			j.retry.Stop()
		}
	}
	r.mu.Unlock()
	r.workers.Wait()
}

// pending reports whether this node is to make an attempt.
func (r *Runner[K, V]) pending(record *V) bool {
	return record != nil && (r.config.Pending == nil || r.config.Pending(record)) && r.config.Store.Leads()
}

func (r *Runner[K, V]) wake(key K, record *V) {
	if !r.pending(record) {
		return
	}
	name := r.config.Peer(key, record)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch j := r.jobs[key]; {
	case !r.started:
	case j == nil:
		r.jobs[key] = &job{}
		r.enqueue(name, key)
	case j.retry != nil && j.retry.Stop():
		j.retry = nil
		r.enqueue(name, key)
	default:
		j.changed = true
	}
}

// enqueue needs the lock.
func (r *Runner[K, V]) enqueue(name string, key K) {
	if r.ctx.Err() != nil {
		return
	}
	queue := r.peers[name]
	if queue == nil {
		queue = &peerQueue[K]{}
		r.peers[name] = queue
	}
	if queue.keys = append(queue.keys, key); queue.running < maxAtOnce {
		queue.running++
		r.workers.Go(func() { r.work(name, queue) })
	}
}

func (r *Runner[K, V]) work(name string, queue *peerQueue[K]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(queue.keys) > 0 && r.ctx.Err() == nil {
		key := queue.keys[0]
		queue.keys = queue.keys[1:]
		j := r.jobs[key]
		j.changed = false
		r.mu.Unlock()
		pending := r.attempt(key)
		r.mu.Lock()
		switch {
		case j.changed:
			j.retries, queue.keys = 0, append(queue.keys, key)
		case pending:
			r.postpone(name, key, j)
		default:
			delete(r.jobs, key)
		}
	}
	if queue.running--; queue.running == 0 {
		delete(r.peers, name)
	}
}

// attempt reports whether the record is still pending afterwards.
func (r *Runner[K, V]) attempt(key K) bool {
	owner, record := r.config.Store.Node(), r.current(key)
	if !r.pending(record) {
		return false
	}
	ctx, cancel := context.WithTimeout(store.WithOwner(r.ctx, owner), attemptTimeout)
	defer cancel()
	if err := r.config.Attempt(ctx, key, record); err != nil && r.ctx.Err() == nil {
		r.config.Log.Debug().Err(err).Str("errand", string(key)).Msg("will try again")
	}
	return r.pending(r.current(key))
}

func (r *Runner[K, V]) current(key K) (record *V) {
	r.config.Store.View(func(st store.Reader) { record = r.config.Table.Get(st, key) })
	return record
}

func (r *Runner[K, V]) postpone(name string, key K, j *job) {
	delay := retryDelays.Delay(j.retries)
	j.retries++
	j.retry = time.AfterFunc(delay, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		j.retry = nil
		r.enqueue(name, key)
	})
}
