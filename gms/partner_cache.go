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
	// maxCachedPerUser bounds the partners' groups that one user's subscriptions follow.
	// maxCachedForServers is the bound that the admins and MC servers share.
	maxCachedPerUser    = 256
	maxCachedForServers = 16384
	subscriptionExpires = 3600 // seconds
	// releaseDelay keeps a cached document across a refresh that brings a new list or token.
	releaseDelay = time.Second
)

var refetchBackoff = backoff.Policy{First: 100 * time.Millisecond, Max: 5 * time.Second}

// partnerCache holds, in memory, the partners' documents that local subscribers follow. A
// subscription reads a cached document as it reads a stored one, so it never waits for a partner,
// and it gets its own form of the URI, its own nodes and its own patches.
type partnerCache struct {
	server *Server

	mu       sync.Mutex // guards these and every cachedDocument
	all      map[cacheKey]*cachedDocument
	counts   map[peering.Assertion]int // by reader
	fetchers sync.WaitGroup
}

type cacheKey struct {
	reader peering.Assertion
	group  ident.Group
}

// cachedDocument is one reader's view of one document. Each NOTIFY from the partner causes a new
// fetch.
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

func (c *partnerCache) read(who *access.Caller, id ident.Group) (*xcap.Document, error) {
	as, err := c.server.identitiesOf(who)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if found := c.all[cacheKey{peering.Assert(as...), id}]; found != nil {
		return found.doc, found.refusal
	}
	return nil, access.Forbid(
		"%s follows too many of the partners' groups; end a subscription and subscribe again", who)
}

// follow keeps a partner's group cached for as long as a subscription names it.
func (c *partnerCache) follow(who *access.Caller, at xcap.Path) (release func()) {
	id, limit := ident.Group(at.Name), maxCachedPerUser
	if !isByID(at) || c.server.ownerOf(id) == nil || c.server.sip == nil {
		return nil
	}
	as, err := c.server.identitiesOf(who)
	if err != nil {
		return nil // read returns the reason
	}
	if c.server.access.ReadsAll(who) {
		limit = maxCachedForServers
	}
	key := cacheKey{peering.Assert(as...), id}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.all[key] == nil {
		if c.counts[key.reader] >= limit {
			return nil
		}
		c.open(key, as)
	}
	found := c.all[key]
	found.watchers++
	return func() { time.AfterFunc(releaseDelay, func() { c.release(found) }) }
}

// open adds an entry and subscribes at the partner, once for each of the reader's identities,
// because a SUBSCRIBE asserts only one. The caller holds the lock.
func (c *partnerCache) open(key cacheKey, as []ident.URI) {
	opened, peer := &cachedDocument{cacheKey: key}, c.server.ownerOf(key.group)
	opened.ctx, opened.cancel = context.WithCancel(c.server.ctx)
	c.all[key] = opened
	c.counts[key.reader]++
	for _, id := range slices.Compact(slices.Sorted(slices.Values(as))) {
		opened.upstream = append(opened.upstream, c.server.sip.Subscribe(sip.SubscribeOptions{
			Outbound: sip.Outbound{
				To: peer, URI: peer.PSI.GMS, From: id,
				Headers: []sip.Header{
					{Name: "Event", Value: xcap.Event}, {Name: "Accept", Value: xcap.DiffType},
					{Name: "P-Asserted-Service", Value: service.MCPTT.Names().ICSI},
				},
				Parts: []sip.Part{
					{Type: xcap.ResourceListsType, Body: xcap.ListOf(pathByID(document.GroupAUID, key.group))},
				},
			},
			Expires:  subscriptionExpires,
			Notified: func(sip.ReceivedNotify) error { c.markStale(opened); return nil },
			Refused:  func(sip.Response) { c.markStale(opened) },
		}))
	}
}

func (c *partnerCache) release(entry *cachedDocument) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry.watchers--; entry.watchers > 0 {
		return
	}
	entry.cancel()
	for _, upstream := range entry.upstream {
		upstream.Close()
	}
	delete(c.all, entry.cacheKey)
	if c.counts[entry.reader]--; c.counts[entry.reader] == 0 {
		delete(c.counts, entry.reader)
	}
}

func (c *partnerCache) markStale(entry *cachedDocument) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry.stale = true; !entry.fetching && entry.ctx.Err() == nil {
		entry.fetching = true
		c.fetchers.Go(func() { c.refresh(entry) })
	}
}

// close cancels the server's context under the lock, so that no fetch starts afterwards.
func (c *partnerCache) close() {
	c.mu.Lock()
	c.server.cancel()
	c.mu.Unlock()
	c.fetchers.Wait()
}

// refresh fetches until the cached document is current. Meanwhile readers get the last version.
func (c *partnerCache) refresh(entry *cachedDocument) {
	for retries := 0; ; {
		c.mu.Lock()
		due, known := entry.stale && entry.ctx.Err() == nil, entry.doc
		entry.stale, entry.fetching = false, due
		c.mu.Unlock()
		if !due {
			return
		}
		err := c.fetch(entry, known)
		if err == nil {
			retries = 0
			continue
		}
		if retries == 0 && entry.ctx.Err() == nil {
			c.logFailure(entry, err)
		}
		refetchBackoff.Wait(entry.ctx, retries)
		retries++
		c.markStale(entry)
	}
}

func (c *partnerCache) logFailure(entry *cachedDocument, err error) {
	refusallog.New(c.server.config.Log.Info()).User(string(entry.reader)).Group(string(entry.group)).
		Msg("a partner's document cannot be followed", "partner", err.Error())
}

// fetch sends an unconditional GET, because a reader's view can change under the same entity tag.
func (c *partnerCache) fetch(entry *cachedDocument, known *xcap.Document) error {
	s := c.server
	response, err := s.requestPartner(entry.ctx, partnerRequest{
		method: http.MethodGet, group: entry.group, as: entry.reader, limit: s.maxDocument(),
	})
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
		c.logFailure(entry, err)
	}
	c.mu.Lock()
	entry.doc, entry.body, entry.refusal = doc, body, err
	c.mu.Unlock()
	s.xcap.Changed(pathByID(document.GroupAUID, entry.group))
	return nil
}
