// Package reconciler carries out stored intents: work for another server that must
// be done in the end, whatever fails or restarts meanwhile.
//
// The intent is a record of a table. While the record says that something is
// owed, a Runner makes attempts, one at a time for each key. The attempt stores
// its own progress, so the record is the only state. In a cluster the leader
// makes the attempts.
package reconciler

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/store"
)

const (
	firstDelay = 100 * time.Millisecond
	maxDelay   = 5 * time.Second
	// attemptTimeout gives up on a peer that takes a request and never answers.
	attemptTimeout = 5 * time.Second
	// maxAtOnce bounds the attempts in one lane.
	maxAtOnce = 64
)

// Config describes one kind of errand.
type Config[K ~string, V any] struct {
	Store *store.Store
	Table *store.Table[K, V]
	Log   zerolog.Logger
	// Owed reports whether the record asks for an attempt. nil means that every record does.
	Owed func(*V) bool
	// Lane names the peer that the attempt waits for, so that a dead one holds up no other.
	Lane func(K, *V) string
	// Attempt does the next step for the committed record, and stores the result.
	// The record may change meanwhile. If it is still owed afterwards, the next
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
	lanes   map[string]*lane[K]
}

type job struct {
	changed bool        // since its attempt began
	retry   *time.Timer // set while it backs off
	delay   time.Duration
}

type lane[K ~string] struct {
	queue   []K
	running int
}

// New follows the table. Call it before the first transaction, and Start once
// requests can be sent.
func New[K ~string, V any](config Config[K, V]) *Runner[K, V] {
	r := &Runner[K, V]{config: config, jobs: map[K]*job{}, lanes: map[string]*lane[K]{}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	config.Table.Follow(func(key K, _, after *V) { r.wake(key, after) })
	config.Store.FollowLead(r.wakeAll)
	return r
}

// Start takes up what is stored.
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

// Close ends the attempts under way. What is owed stays stored.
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

// owed reports whether this node is to make an attempt.
func (r *Runner[K, V]) owed(record *V) bool {
	return record != nil && (r.config.Owed == nil || r.config.Owed(record)) && r.config.Store.Leads()
}

func (r *Runner[K, V]) wake(key K, record *V) {
	if !r.owed(record) {
		return
	}
	name := r.config.Lane(key, record)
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
	l := r.lanes[name]
	if l == nil {
		l = &lane[K]{}
		r.lanes[name] = l
	}
	if l.queue = append(l.queue, key); l.running < maxAtOnce {
		l.running++
		r.workers.Go(func() { r.work(name, l) })
	}
}

func (r *Runner[K, V]) work(name string, l *lane[K]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(l.queue) > 0 && r.ctx.Err() == nil {
		key := l.queue[0]
		l.queue = l.queue[1:]
		j := r.jobs[key]
		j.changed = false
		r.mu.Unlock()
		owed := r.attempt(key)
		r.mu.Lock()
		switch {
		case j.changed:
			j.delay, l.queue = 0, append(l.queue, key)
		case owed:
			r.postpone(name, key, j)
		default:
			delete(r.jobs, key)
		}
	}
	if l.running--; l.running == 0 {
		delete(r.lanes, name)
	}
}

// attempt reports whether anything is owed afterwards.
func (r *Runner[K, V]) attempt(key K) bool {
	owner, record := r.config.Store.Node(), r.current(key)
	if !r.owed(record) {
		return false
	}
	ctx, cancel := context.WithTimeout(store.WithOwner(r.ctx, owner), attemptTimeout)
	defer cancel()
	if err := r.config.Attempt(ctx, key, record); err != nil && r.ctx.Err() == nil {
		r.config.Log.Debug().Err(err).Str("errand", string(key)).Msg("will try again")
	}
	return r.owed(r.current(key))
}

func (r *Runner[K, V]) current(key K) (record *V) {
	r.config.Store.View(func(st store.Reader) { record = r.config.Table.Get(st, key) })
	return record
}

func (r *Runner[K, V]) postpone(name string, key K, j *job) {
	j.delay = nextDelay(j.delay)
	j.retry = time.AfterFunc(j.delay-rand.N(j.delay/4), func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		j.retry = nil
		r.enqueue(name, key)
	})
}

func nextDelay(last time.Duration) time.Duration { return min(max(2*last, firstDelay), maxDelay) }
