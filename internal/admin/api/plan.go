package api

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"mcxd/internal/admin"
	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

var (
	errRace = admin.Refuse(http.StatusConflict,
		"others keep changing the same documents; nothing was changed, so try again")
	errDryRun = errors.New("a dry run stores nothing")
)

// expectation is the precondition of a write on its user or group.
type expectation struct {
	exists, absent bool
	ifMatch        string
	item           string // its place in a batch
}

// check tests the precondition against the stored entity tag, which is empty if nothing is stored.
func (e expectation) check(kind, id, etag string) error {
	switch {
	case e.exists && etag == "":
		return notFound(kind, id)
	case e.absent && etag != "":
		return admin.Refuse(http.StatusConflict, "there is a %s %s already", kind, id)
	}
	return checkMatch(e.ifMatch, etag)
}

func notFound[ID ~string](kind string, id ID) error {
	return admin.Refuse(http.StatusNotFound, "there is no %s %s", kind, id)
}

// withItem records in a refusal which item of a batch caused it.
func (e expectation) withItem(err error) error {
	if refusal, ok := errors.AsType[*admin.Error](err); ok && refusal != errRace {
		refusal.Item = e.item
	}
	return err
}

// job is what a plan does to one user or group.
type job interface {
	// prepare reads, edits and checks its documents, outside the transaction.
	prepare(*plan) (prepared, error)
	withItem(error) error
}

// prepared is a job that waits for the transaction.
type prepared struct {
	group   ident.Group // "" for a user
	creates bool
	// current reports whether what the job has read is still what is stored.
	current func(store.Reader) bool
	writes  []admin.Write
}

// plan is a write of users and groups that is stored whole or not at all.
type plan struct {
	server *Server
	by     ident.User
	dryRun bool
	// progress, if set, receives how many jobs are prepared. It is called from one goroutine.
	progress func(done, total int)

	users  map[ident.User]*userJob
	groups map[ident.Group]*groupJob
	jobs   []job
}

func (s *Server) newPlan(ctx context.Context) *plan {
	return &plan{server: s, by: Caller(ctx), users: map[ident.User]*userJob{}, groups: map[ident.Group]*groupJob{}}
}

// run starts again if an XCAP request has changed one of the documents meanwhile.
func (p *plan) run(ctx context.Context) (outcome admin.Outcome, err error) {
	const attempts = 5
	if err := p.server.writing.Acquire(ctx, 1); err != nil {
		return outcome, errCancelled(err)
	}
	defer p.server.writing.Release(1)
	for range attempts {
		var ready []prepared
		if ready, err = p.prepare(ctx); err != nil {
			return outcome, err
		}
		err = p.server.config.Store.Update(func(tx *store.Tx) error { return p.store(tx, ready) })
		if err == nil || errors.Is(err, errDryRun) {
			return p.outcome(ready), nil
		}
		if !errors.Is(err, errRace) {
			break
		}
	}
	return outcome, err
}

func errCancelled(cause error) error {
	return admin.Refuse(http.StatusServiceUnavailable, "the request ended, and nothing was changed: %v", cause)
}

// prepare works on all processors, and returns the failure of the earliest job.
func (p *plan) prepare(ctx context.Context) ([]prepared, error) {
	const chunk = 128
	ready, failures := make([]prepared, len(p.jobs)), make([]error, len(p.jobs))
	for first := 0; first < len(p.jobs); first += chunk {
		var (
			workers errgroup.Group
			taken   atomic.Int64
		)
		end := min(first+chunk, len(p.jobs))
		for range min(runtime.GOMAXPROCS(0), end-first) {
			workers.Go(func() error {
				for i := first + int(taken.Add(1)) - 1; i < end && ctx.Err() == nil; i = first + int(taken.Add(1)) - 1 {
					ready[i], failures[i] = p.jobs[i].prepare(p)
				}
				return ctx.Err()
			})
		}
		if err := workers.Wait(); err != nil {
			return nil, errCancelled(err)
		}
		for i := first; i < end; i++ {
			if failures[i] != nil {
				return nil, p.jobs[i].withItem(failures[i])
			}
		}
		if p.progress != nil {
			p.progress(end, len(p.jobs))
		}
	}
	return ready, nil
}

func (p *plan) store(tx *store.Tx, ready []prepared) error {
	if slices.ContainsFunc(ready, func(job prepared) bool { return !job.current(tx) }) {
		return errRace
	}
	for i, job := range ready {
		for _, write := range job.writes {
			if err := write.Store(tx); err != nil {
				return p.jobs[i].withItem(err)
			}
		}
	}
	if p.dryRun {
		return errDryRun
	}
	return nil
}

func (p *plan) outcome(ready []prepared) admin.Outcome {
	const maxListed = 100
	outcome := admin.Outcome{DryRun: p.dryRun, Warnings: []admin.Finding{}}
	for _, job := range ready {
		tally := &outcome.Users
		if job.group != "" {
			if tally = &outcome.Groups; job.creates && len(outcome.NewGroups) < maxListed {
				outcome.NewGroups = append(outcome.NewGroups, string(job.group))
			}
		}
		switch {
		case job.creates:
			tally.Created++
		case len(job.writes) > 0:
			tally.Changed++
		default:
			tally.Unchanged++
		}
		for _, write := range job.writes {
			outcome.Warnings = append(outcome.Warnings,
				write.Warnings[:min(len(write.Warnings), maxListed-len(outcome.Warnings))]...)
		}
	}
	return outcome
}

// withoutFindings removes the line numbers from the refusal of a generated document, which the caller has not seen.
func withoutFindings(err error) error {
	if refusal, ok := errors.AsType[*admin.Error](err); ok && len(refusal.Findings) > 0 {
		refusal.Reason, refusal.Findings = refusal.Findings[0].Message, nil
	}
	return err
}

// edited is withoutFindings for a write, now and when it is stored.
func edited(write admin.Write, err error) (admin.Write, error) {
	save := write.Store
	write.Store = func(tx *store.Tx) error { return withoutFindings(save(tx)) }
	return write, withoutFindings(err)
}

// effect is a write that cannot fail.
func effect(apply func(*store.Tx)) admin.Write {
	return admin.Write{Store: func(tx *store.Tx) error {
		apply(tx)
		return nil
	}}
}

func (p *plan) addBatch(batch *admin.Batch) error {
	for i := range batch.Groups {
		expects := expectation{item: admin.GroupAt(i)}
		if _, err := p.changeGroup(batch.Groups[i].ID, &batch.Groups[i].GroupChange, expects); err != nil {
			return expects.withItem(err)
		}
	}
	for i := range batch.Users {
		expects := expectation{item: admin.UserAt(i)}
		if _, err := p.changeUser(batch.Users[i].ID, &batch.Users[i].UserChange, expects); err != nil {
			return expects.withItem(err)
		}
	}
	return nil
}
