package doccache

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/sip"
	"mcxd/xcap"
)

const (
	diffNS              = "urn:ietf:params:xml:ns:xcap-diff"
	subscriptionExpires = 3600
	// maxPerTransaction bounds the documents of a NOTIFY that are stored together.
	maxPerTransaction = 64
)

// shard is one subscription dialog. Each has few documents, because a SUBSCRIBE that adds one
// repeats the whole list, and its NOTIFY the full state.
type shard[K ~string] struct {
	peer       *peering.Peer
	psi        ident.URI
	paths      map[K][]string
	subscriber *sip.Subscriber // nil until the first SUBSCRIBE
	// absent holds the unescaped paths at which the notifier has reported no document.
	absent  map[string]bool
	refused atomic.Bool
}

func (m *Cache[K, V]) subscribeToAll() {
	m.shardMu.Lock()
	defer m.shardMu.Unlock()
	m.started = true
	for key, c := range m.all() {
		m.assignShard(key, c)
	}
	for _, s := range m.shards {
		m.subscribe(s)
	}
}

// assignShard keeps a key in a shard while it has a copy, and returns the shard if its list has
// changed. It leaves out the paths after the copy's own, which cannot replace the copy.
func (m *Cache[K, V]) assignShard(key K, c *Copy[V]) *shard[K] {
	s, at := m.shardOf[key], m.config.Locate(key)
	if c == nil || at.Peer == nil {
		if delete(m.shardOf, key); s != nil {
			delete(s.paths, key)
		}
		return s
	}
	if s == nil {
		s = m.shardWithRoom(at)
		m.shardOf[key] = s
	}
	if own := slices.Index(at.Paths, c.Path); own >= 0 {
		at.Paths = at.Paths[:own+1]
	}
	if slices.Equal(s.paths[key], at.Paths) {
		return nil
	}
	s.paths[key] = at.Paths
	return s
}

func (m *Cache[K, V]) shardWithRoom(at Location) *shard[K] {
	for _, s := range slices.Backward(m.shards) {
		if s.peer == at.Peer && s.psi == at.PSI && len(s.paths) < m.limits.shard {
			return s
		}
	}
	s := &shard[K]{peer: at.Peer, psi: at.PSI, paths: map[K][]string{}}
	m.shards = append(m.shards, s)
	return s
}

// subscribe starts, renews or ends a shard's subscription, to match its list. It accepts nil.
func (m *Cache[K, V]) subscribe(s *shard[K]) {
	switch {
	case s == nil:
	case len(s.paths) == 0:
		s.subscriber.Close()
		m.shards = slices.DeleteFunc(m.shards, func(other *shard[K]) bool { return other == s })
	case s.subscriber != nil:
		s.subscriber.Renew(s.list())
	default:
		s.subscriber = m.config.SIP.Subscribe(sip.SubscribeOptions{
			Outbound: sip.Outbound{To: s.peer, URI: s.psi, From: m.config.Self, Parts: s.list(), Headers: []sip.Header{
				{Name: "Event", Value: xcap.Event}, {Name: "Accept", Value: xcap.DiffType},
				{Name: "P-Asserted-Service", Value: service.MCPTT.Names().ICSI},
			}},
			Expires: subscriptionExpires, LeaderOnly: true,
			Notified: func(n sip.ReceivedNotify) error { return m.notified(s, n) },
			Refused: func(response sip.Response) {
				if !s.refused.Swap(true) {
					m.config.Log.Warn().Int("status", response.Status).
						Msgf("%s refuses %s a subscription to its documents, so their copies may be outdated",
							s.peer, m.config.Self)
				}
			},
		})
	}
}

func (s *shard[K]) list() []sip.Part {
	out := []byte(`<?xml version="1.0" encoding="UTF-8"?>` + "\n" +
		`<resource-lists xmlns="` + xcap.ResourceListsNS + `"><list>` + "\n")
	for _, key := range slices.Sorted(maps.Keys(s.paths)) {
		for _, path := range s.paths[key] {
			out = append(xmltree.AppendEscaped(append(out, `<entry uri="`...), path), `"/>`+"\n"...)
		}
	}
	return []sip.Part{{Type: xcap.ResourceListsType, Body: string(out) + "</list></resource-lists>\n"}}
}

// report is the content of an xcap-diff NOTIFY.
type report struct {
	etags   map[string]string // by unescaped path; "" for a deletion
	changes bool              // it names an earlier version
}

func readReport(body string) (report, error) {
	r := report{etags: map[string]string{}}
	doc, err := xmltree.Parse(body)
	if err != nil {
		return r, sip.Refuse(400, "the xcap-diff body is not well-formed: %v", err)
	}
	if !doc.Root.Is(diffNS, "xcap-diff") {
		return r, sip.Refuse(400, "the root of the body must be <xcap-diff> in the namespace %s", diffNS)
	}
	for _, d := range doc.Root.All(diffNS, "document") {
		r.etags[unescaped(strings.TrimPrefix(d.Get("sel"), "/"))] = unquoted(d.Get("new-etag"))
		r.changes = r.changes || d.Get("previous-etag") != ""
	}
	return r, nil
}

func unquoted(etag string) string { return strings.Trim(strings.TrimPrefix(etag, "W/"), `"`) }

// isFullState guesses whether a report is the full state, which RFC 5875 does not indicate. It
// assumes so unless the report has only changes and creations. A false positive costs only some
// conditional requests.
func (s *shard[K]) isFullState(r report) bool {
	for path := range r.etags {
		if !s.absent[path] {
			return !r.changes
		}
	}
	return len(r.etags) == 0
}

// notified handles a NOTIFY, which is answered only once the copies are current. If they cannot be
// fetched, the subscriber backs off and asks for the full state again.
func (m *Cache[K, V]) notified(s *shard[K], n sip.ReceivedNotify) error {
	at := slices.IndexFunc(n.Parts, func(p sip.Part) bool { return p.Type == xcap.DiffType })
	if at < 0 || n.End != "" {
		return nil
	}
	r, err := readReport(n.Parts[at].Body)
	if err != nil {
		return err
	}
	s.refused.Store(false)
	ctx, cancel := context.WithTimeout(m.ctx, fetchTimeout)
	defer cancel()
	for keys := range slices.Chunk(m.outdated(s, r, n.First), maxPerTransaction) {
		refused, err := m.fetch(ctx, keys)
		if err != nil {
			return sip.Refuse(500, "the changed documents could not be fetched: %v", err)
		}
		for _, err := range refused {
			m.config.Log.Warn().Err(err).Msg("a copy stays as it is")
		}
	}
	return nil
}

// outdated lists the keys whose copies disagree with a report.
func (m *Cache[K, V]) outdated(s *shard[K], r report, first bool) (keys []K) {
	m.shardMu.Lock()
	defer m.shardMu.Unlock()
	fullState := first || s.isFullState(r)
	if fullState || s.absent == nil {
		s.absent = map[string]bool{}
	}
	m.config.Store.View(func(st store.Reader) {
		for key, paths := range s.paths {
			c, differs := m.Table.Get(st, key), false
			for _, path := range paths {
				if etag, reported := r.etags[unescaped(path)]; c != nil && (reported || fullState) {
					s.absent[unescaped(path)] = etag == ""
					differs = differs || path == c.Path && (etag == "" || etag != unquoted(c.ETag)) ||
						path != c.Path && etag != ""
				}
			}
			if differs {
				keys = append(keys, key)
			}
		}
	})
	slices.Sort(keys)
	return keys
}
