package gms

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
	"unique"

	"mcxd/gms/internal/access"
	"mcxd/internal/lib/backoff"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/observe/refusallog"
	"mcxd/internal/peering"
	"mcxd/sip"
	"mcxd/xcap"
)

const (
	// maxCachedPerUser bounds the partners' groups that one user's subscriptions
	// follow, and maxMirrorsOfServers those of all who read everything.
	maxCachedPerUser    = 256
	maxCachedForServers = 16384
	subscriptionExpires = 3600 // seconds
	// releaseDelay carries a mirror over a refresh that brings a new list or token.
	releaseDelay = time.Second
)

var refetchBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: 5 * time.Second}

// partnerCache holds, in memory, the partners' documents that subscribers here follow.
// A subscription reads a mirror as it reads a stored document, so it never waits
// for a partner, and gets its own spelling, nodes and patches.
type partnerCache struct {
	server *Server
	sip    *sip.Server // nil until ServeSubscriptions

	mu       sync.Mutex // guards these and every mirror
	all      map[cacheKey]*cachedDocument
	counts   map[peering.Assertion]int // by reader
	fetchers sync.WaitGroup
}

type cacheKey struct {
	reader peering.Assertion
	group  ident.Group
}

// cachedDocument is one reader's view of one document. The partner says by NOTIFY when to fetch it again.
type cachedDocument struct {
	cacheKey
	watchers int
	upstream []*sip.Subscriber
	ctx      context.Context
	cancel   context.CancelFunc

	stale, fetching bool
	doc             *xcap.Document
	body            unique.Handle[string] // readers with the same view share its memory
	refusal         error                 // why there is no doc
}

func (m *partnerCache) read(who *access.Caller, id ident.Group) (*xcap.Document, error) {
	as, err := m.server.identitiesOf(who)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if found := m.all[cacheKey{peering.Assert(as...), id}]; found != nil {
		return found.doc, found.refusal
	}
	return nil, access.Forbid("%s follows too many of the partners' groups; end a subscription and subscribe again", who)
}

// follow keeps a mirror for as long as a subscription names a partner's group.
func (m *partnerCache) follow(who *access.Caller, at xcap.Path) (release func()) {
	id, limit := ident.Group(at.Name), maxCachedPerUser
	if !isByID(at) || m.server.ownerOf(id) == nil || m.sip == nil {
		return nil
	}
	as, err := m.server.identitiesOf(who)
	if err != nil {
		return nil // read gives the reason
	}
	if m.server.access.ReadsAll(who) {
		limit = maxCachedForServers
	}
	key := cacheKey{peering.Assert(as...), id}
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
	return func() { time.AfterFunc(releaseDelay, func() { m.release(found) }) }
}

// open needs the lock. A SUBSCRIBE asserts one identity, so there is one for each of the reader's.
func (m *partnerCache) open(key cacheKey, as []ident.URI) {
	opened, peer := &cachedDocument{cacheKey: key}, m.server.ownerOf(key.group)
	opened.ctx, opened.cancel = context.WithCancel(m.server.ctx)
	m.all[key] = opened
	m.counts[key.reader]++
	for _, id := range slices.Compact(slices.Sorted(slices.Values(as))) {
		opened.upstream = append(opened.upstream, m.sip.Subscribe(sip.Interest{
			Outbound: sip.Outbound{
				To: peer, URI: peer.PSI.GMS, From: id,
				Headers: []sip.Header{
					{Name: "Event", Value: xcap.Event}, {Name: "Accept", Value: xcap.DiffType},
					{Name: "P-Asserted-Service", Value: service.MCPTT.Names().ICSI},
				},
				Parts: []sip.Part{{Type: xcap.ResourceListsType, Body: xcap.ListOf(pathByID(document.GroupAUID, key.group))}},
			},
			Expires:  subscriptionExpires,
			Notified: func(sip.Notice) error { m.markStale(opened); return nil },
			Refused:  func(sip.Response) { m.markStale(opened) },
		}))
	}
}

func (m *partnerCache) release(r *cachedDocument) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.watchers--; r.watchers > 0 {
		return
	}
	r.cancel()
	for _, upstream := range r.upstream {
		upstream.Close()
	}
	delete(m.all, r.cacheKey)
	if m.counts[r.reader]--; m.counts[r.reader] == 0 {
		delete(m.counts, r.reader)
	}
}

func (m *partnerCache) markStale(r *cachedDocument) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.stale = true; !r.fetching && r.ctx.Err() == nil {
		r.fetching = true
		m.fetchers.Go(func() { m.refresh(r) })
	}
}

// close ends the server's context under the lock, so that no fetch starts after it.
func (m *partnerCache) close() {
	m.mu.Lock()
	m.server.cancel()
	m.mu.Unlock()
	m.fetchers.Wait()
}

// refresh fetches until the mirror is current. Meanwhile readers keep the last version.
func (m *partnerCache) refresh(r *cachedDocument) {
	for retries := 0; ; {
		m.mu.Lock()
		due, known := r.stale && r.ctx.Err() == nil, r.doc
		r.stale, r.fetching = false, due
		m.mu.Unlock()
		if !due {
			return
		}
		err := m.fetch(r, known)
		if err == nil {
			retries = 0
			continue
		}
		if retries == 0 && r.ctx.Err() == nil {
			m.logFailure(r, err)
		}
		refetchBackoff.Wait(r.ctx, retries)
		retries++
		m.markStale(r)
	}
}

func (m *partnerCache) logFailure(r *cachedDocument, err error) {
	refusallog.New(m.server.config.Log.Info()).User(string(r.reader)).Group(string(r.group)).
		Msg("a partner's document cannot be followed", "partner", err.Error())
}

// fetch asks without a condition: a reader's view can change under the same entity tag.
func (m *partnerCache) fetch(r *cachedDocument, known *xcap.Document) error {
	s := m.server
	response, err := s.requestPartner(r.ctx, partnerRequest{method: http.MethodGet, group: r.group, as: r.reader, limit: s.maxDocument()})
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
