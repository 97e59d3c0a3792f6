package gms

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
	"unique"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/sip"
	"mcxd/xcap"
)

const (
	// maxMirrorsPerUser bounds the partners' groups that one user's subscriptions
	// follow, and maxMirrorsOfServers those of all who read everything.
	maxMirrorsPerUser   = 256
	maxMirrorsOfServers = 16384
	mirrorLifetime      = 3600 // seconds
	// lingering carries a mirror over a refresh that brings a new list or token.
	lingering    = time.Second
	firstRefetch = 100 * time.Millisecond
	lastRefetch  = 5 * time.Second
)

// mirrors holds, in memory, the partners' documents that subscribers here follow.
// A subscription reads a mirror as it reads a stored document, so it never waits
// for a partner, and gets its own spelling, nodes and patches.
type mirrors struct {
	server *Server
	edge   *sip.Server // nil until ServeSubscriptions

	mu       sync.Mutex // guards these and every mirror
	all      map[mirrorKey]*mirror
	counts   map[string]int // by reader
	fetchers sync.WaitGroup
}

type mirrorKey struct {
	reader string // the asserted identity
	group  ident.Group
}

// mirror is one reader's view of one document. The partner says by NOTIFY when to fetch it again.
type mirror struct {
	mirrorKey
	watchers int
	upstream []*sip.Subscriber
	ctx      context.Context
	cancel   context.CancelFunc

	stale, fetching bool
	doc             *xcap.Document
	body            unique.Handle[string] // readers with the same view share its memory
	refusal         error                 // why there is no doc
}

func (m *mirrors) read(who *caller, id ident.Group) (*xcap.Document, error) {
	as, err := m.server.identitiesOf(who)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if found := m.all[mirrorKey{assertion(as), id}]; found != nil {
		return found.doc, found.refusal
	}
	return nil, forbid("%s follows too many of the partners' groups; end a subscription and subscribe again", who)
}

// follow keeps a mirror for as long as a subscription names a partner's group.
func (m *mirrors) follow(who *caller, at xcap.Path) (release func()) {
	id, limit := ident.Group(at.Name), maxMirrorsPerUser
	if !isByID(at) || m.server.ownerOf(id) == nil || m.edge == nil {
		return nil
	}
	as, err := m.server.identitiesOf(who)
	if err != nil {
		return nil // read gives the reason
	}
	if m.server.readsAll(who) {
		limit = maxMirrorsOfServers
	}
	key := mirrorKey{assertion(as), id}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.all[key] == nil {
		if m.counts[key.reader] >= limit {
			return nil
		}
		m.open(key, as)
	}
	found := m.all[key]
	found.watchers++
	return func() { time.AfterFunc(lingering, func() { m.release(found) }) }
}

// open needs the lock. A SUBSCRIBE asserts one identity, so there is one for each of the reader's.
func (m *mirrors) open(key mirrorKey, as []ident.URI) {
	opened, peer := &mirror{mirrorKey: key}, m.server.ownerOf(key.group)
	opened.ctx, opened.cancel = context.WithCancel(m.server.ctx)
	m.all[key] = opened
	m.counts[key.reader]++
	for _, id := range slices.Compact(slices.Sorted(slices.Values(as))) {
		opened.upstream = append(opened.upstream, m.edge.Subscribe(sip.Interest{
			Outbound: sip.Outbound{
				To: peer, URI: peer.PSI.GMS, From: id,
				Headers: []sip.Header{
					{Name: "Event", Value: xcap.Event}, {Name: "Accept", Value: xcap.DiffType},
					{Name: "P-Asserted-Service", Value: service.MCPTT.Names().ICSI},
				},
				Parts: []sip.Part{{Type: xcap.ResourceListsType, Body: xcap.ListOf(pathByID(document.GroupAUID, key.group))}},
			},
			Expires:  mirrorLifetime,
			Notified: func(sip.Notice) error { m.outdate(opened); return nil },
			Refused:  func(sip.Response) { m.outdate(opened) },
		}))
	}
}

func (m *mirrors) release(r *mirror) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.watchers--; r.watchers > 0 {
		return
	}
	r.cancel()
	for _, upstream := range r.upstream {
		upstream.Close()
	}
	delete(m.all, r.mirrorKey)
	if m.counts[r.reader]--; m.counts[r.reader] == 0 {
		delete(m.counts, r.reader)
	}
}

func (m *mirrors) outdate(r *mirror) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.stale = true; !r.fetching && r.ctx.Err() == nil {
		r.fetching = true
		m.fetchers.Go(func() { m.refresh(r) })
	}
}

// close ends the server's context under the lock, so that no fetch starts after it.
func (m *mirrors) close() {
	m.mu.Lock()
	m.server.cancel()
	m.mu.Unlock()
	m.fetchers.Wait()
}

// refresh fetches until the mirror is current. Meanwhile readers keep the last version.
func (m *mirrors) refresh(r *mirror) {
	for delay := firstRefetch; ; {
		m.mu.Lock()
		due, known := r.stale && r.ctx.Err() == nil, r.doc
		r.stale, r.fetching = false, due
		m.mu.Unlock()
		if !due {
			return
		}
		err := m.fetch(r, known)
		if err == nil {
			delay = firstRefetch
			continue
		}
		if delay == firstRefetch && r.ctx.Err() == nil {
			m.logFailure(r, err)
		}
		select {
		case <-r.ctx.Done():
		case <-time.After(delay):
		}
		delay = min(2*delay, lastRefetch)
		m.outdate(r)
	}
}

func (m *mirrors) logFailure(r *mirror, err error) {
	m.server.config.Log.Info().Str("user", r.reader).Str("group", string(r.group)).Str("rule", "partner").
		Str("reason", err.Error()).Msg("a partner's document cannot be followed")
}

// fetch asks without a condition: a reader's view can change under the same entity tag.
func (m *mirrors) fetch(r *mirror, known *xcap.Document) error {
	s := m.server
	response, err := s.ask(r.ctx, partnerRequest{method: http.MethodGet, group: r.group, as: r.reader, limit: s.maxDocument()})
	var (
		doc  *xcap.Document
		body unique.Handle[string]
	)
	switch {
	case err == nil:
		body = unique.Make(response.Body)
		doc = new(xcap.Foreign(response.ETag, body.Value()))
	case !refused(err):
		return err
	case known == nil:
		m.logFailure(r, err)
	}
	m.mu.Lock()
	r.doc, r.body, r.refusal = doc, body, err
	m.mu.Unlock()
	s.xcap.Changed(pathByID(document.GroupAUID, r.group))
	return nil
}
