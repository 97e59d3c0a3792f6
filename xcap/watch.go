package xcap

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"mcxd/internal/observe/refusallog"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

// The names of the event package of RFC 5875, and of its bodies.
const (
	Event             = "xcap-diff"
	DiffType          = "application/xcap-diff+xml"
	ResourceListsType = "application/resource-lists+xml"
	ResourceListsNS   = "urn:ietf:params:xml:ns:resource-lists"
)

const (
	// maxWatchedURIs bounds the list of one subscription, and maxWatchedCollections
	// the collections in it.
	maxWatchedURIs        = 1024
	maxWatchedCollections = 32
	// maxVersions bounds the versions that wait for one xcap-patching subscriber.
	// Later ones are merged.
	maxVersions = 32
)

// Mode is how a subscriber is notified of a changed document. The zero value counts
// as NoPatching.
type Mode string

// The modes of RFC 5875 4.3.
const (
	NoPatching Mode = "no-patching"
	Patching   Mode = "xcap-patching"
	Aggregate  Mode = "aggregate"
)

// ParseMode reads the diff-processing parameter of an Event header. An unknown
// value means NoPatching, which a notifier may always fall back to.
func ParseMode(parameter string) Mode {
	for _, mode := range []Mode{Patching, Aggregate} {
		if strings.EqualFold(strings.Trim(parameter, `"`), string(mode)) {
			return mode
		}
	}
	return NoPatching
}

// ReadList returns the URIs in the body of a SUBSCRIBE, as they are spelt. It accepts a URI that
// names no resource, and refuses a malformed one.
func (s *Server[C]) ReadList(body string) ([]string, error) {
	doc, err := xmltree.Parse(body)
	if err != nil {
		return nil, fmt.Errorf("the resource list is not well-formed: %w", err)
	}
	if !doc.Root.Is(ResourceListsNS, "resource-lists") {
		return nil, fmt.Errorf("the root of the resource list must be <resource-lists> in the namespace %s", ResourceListsNS)
	}
	var (
		uris        []string
		collections int
	)
	for _, list := range doc.Root.All(ResourceListsNS, "list") {
		for _, entry := range list.All(ResourceListsNS, "entry") {
			uri := entry.Get("uri")
			r, err := s.resolveWatched(uri)
			if err != nil && refusalOf(err).Status != http.StatusNotFound {
				return nil, fmt.Errorf("the resource list, line %d: %w", doc.Line(entry.Start), err)
			}
			if slices.Contains(uris, uri) {
				continue
			}
			if uris = append(uris, strings.Clone(uri)); err == nil && r.path.Name == "" {
				collections++
			}
			if len(uris) > maxWatchedURIs || collections > maxWatchedCollections {
				return nil, fmt.Errorf("the resource list has more than %d entries or %d collections; subscribe more than once",
					maxWatchedURIs, maxWatchedCollections)
			}
		}
	}
	return uris, nil
}

// resolveWatched reads a URI that is absolute or relative to the root. Its host
// is not compared, since a server has many names.
func (s *Server[C]) resolveWatched(uri string) (resource[C], error) {
	path, query, _ := strings.Cut(strings.TrimSpace(uri), "?")
	if path == "" {
		return resource[C]{}, Refuse(http.StatusBadRequest, "an entry has no uri")
	}
	scheme, rest, _ := strings.Cut(path, "://")
	if strings.EqualFold(scheme, "http") || strings.EqualFold(scheme, "https") {
		_, rest, _ = strings.Cut(rest, "/")
		path = "/" + rest
	}
	r, err := s.resolve(strings.TrimPrefix(path, s.rootPath), query)
	if err == nil && r.node != nil && (r.path.Name == "" || r.node.Kind == selector.Namespaces) {
		err = Refuse(http.StatusBadRequest, "only elements and attributes of a document can be watched")
	}
	return r, err
}

// watchEntry is one entry of a subscription's list.
type watchEntry[C Caller] struct {
	resource[C]
	sel     string
	watch   *Watch[C]
	release func() // of Usage.Watched
}

// selOf names a document as the subscriber would: it keeps the spelling of the
// entry, and adds to that of a collection the rest of the path.
func (i *watchEntry[C]) selOf(at Path) string {
	if i.path.Name != "" {
		return i.sel
	}
	collection, _, _ := strings.Cut(strings.TrimSpace(i.sel), "?")
	return collection + strings.TrimPrefix(at.String(), i.path.String())
}

// target is a document that an entry covers.
type target[C Caller] struct {
	watchEntry *watchEntry[C]
	path       Path
}

// read returns nil for an absent document, and an error if the subscriber may not read it.
func (t target[C]) read(r store.Reader) (*Document, error) {
	doc, err := t.watchEntry.usage.Reader.Read(r, t.watchEntry.watch.who, t.path)
	if err != nil || doc == nil || doc.SecretXUI && t.watchEntry.path.XUI == "" ||
		doc.Alias && t.watchEntry.path.Name == "" {
		return nil, err
	}
	return doc, nil
}

// pendingChange is a target that may have changed.
type pendingChange[C Caller] struct {
	target[C]
	// versions are those that it went through, oldest first. nil is absence.
	versions []*Document
}

func (n pendingChange[C]) current() *Document { return n.versions[len(n.versions)-1] }

// Watch tracks the resources of one subscription, and reports each change once.
// A document that the subscriber may no longer read is reported as removed.
type Watch[C Caller] struct {
	server       *Server[C]
	who          C
	mode         Mode
	wake         func()
	watchEntries []*watchEntry[C]
	reported     map[target[C]]reported // belongs to the caller of Next
	expiries     expiries[C]            // likewise

	mu       sync.Mutex
	pending  []pendingChange[C]
	places   map[target[C]]int // in pending
	versions int               // in pending
}

// Watch starts to track the URIs for a subscriber. wake is called, and must not
// block, whenever Next may have something new.
func (s *Server[C]) Watch(who C, uris []string, mode Mode, wake func()) *Watch[C] {
	w := &Watch[C]{server: s, who: who, mode: mode, wake: wake, reported: map[target[C]]reported{}}
	for _, uri := range uris {
		r, err := s.resolveWatched(uri)
		if err != nil {
			w.logLeftOut(uri, err)
			continue
		}
		i := &watchEntry[C]{resource: r, sel: uri, watch: w}
		w.watchEntries = append(w.watchEntries, i)
		s.watchEntries[r.path.AUID].Add(1)
		s.watchers.Add(r.path.String(), i)
		if r.usage.Watched != nil {
			i.release = r.usage.Watched(who, r.path)
		}
	}
	return w
}

func (w *Watch[C]) logLeftOut(uri string, reason error) {
	if plain, err := url.PathUnescape(uri); err == nil {
		uri = plain
	}
	refusallog.New(w.server.config.Log.Info()).User(w.who.String()).Document(uri).
		Msg("resource left out of a NOTIFY", refusalOf(reason).Rule(), reason.Error())
}

// Close ends the watch.
func (w *Watch[C]) Close() {
	w.expiries.stop()
	for _, i := range w.watchEntries {
		w.server.watchers.Remove(i.path.String(), i)
		w.server.watchEntries[i.path.AUID].Add(-1)
		if i.release != nil {
			i.release()
		}
	}
	w.watchEntries = nil
}

// Changed notifies the subscribers of a document that some view of it may have changed. Call it
// from the commit listener of a table, once for each path of the document.
func (s *Server[C]) Changed(at Path) {
	if !s.HasWatchers(at.AUID) {
		return
	}
	topic := at.String()
	notify := func(i *watchEntry[C]) { i.watch.queueChange(target[C]{i, at}) }
	s.watchers.Each(topic, notify)
	for end := range len(topic) {
		if topic[end] == '/' {
			s.watchers.Each(topic[:end+1], notify)
		}
	}
}

// HasWatchers reports whether anything of a usage is subscribed to. If not, Changed need not be called.
func (s *Server[C]) HasWatchers(auid string) bool {
	count := s.watchEntries[auid]
	return count != nil && count.Load() > 0
}

// queueChange queues a change of the target. It runs between two commits, so it reads the version just committed.
func (w *Watch[C]) queueChange(t target[C]) {
	var version []*Document
	if w.mode == Patching && t.watchEntry.node == nil {
		w.server.config.Store.View(func(r store.Reader) {
			doc, _ := t.read(r)
			version = []*Document{doc}
		})
	}
	w.mu.Lock()
	place, noted := w.places[t]
	if !noted {
		if w.places == nil {
			w.places = map[target[C]]int{}
		}
		place = len(w.pending)
		w.places[t], w.pending = place, append(w.pending, pendingChange[C]{target: t})
	}
	if w.versions < maxVersions {
		w.pending[place].versions = append(w.pending[place].versions, version...)
		w.versions += len(version)
	}
	w.mu.Unlock()
	w.wake()
}

// collect returns the changes to report, each ending with its current version. It empties the
// pending list under the store's lock, so that no returned version is newer than the current one,
// and no version that is queued later is older.
func (w *Watch[C]) collect(full bool) (all []pendingChange[C]) {
	hidden := map[string]error{}
	defer w.expiries.arm(w.wake)
	w.server.config.Store.View(func(r store.Reader) {
		w.mu.Lock()
		all = w.pending
		for _, t := range w.expiries.takeDue() {
			if _, noted := w.places[t]; !noted {
				all = append(all, pendingChange[C]{target: t})
			}
		}
		w.pending, w.places, w.versions = nil, nil, 0
		w.mu.Unlock()
		if full {
			all = w.allTargets(r)
		}
		for i := range all {
			n := &all[i]
			doc, err := n.read(r)
			w.expiries.set(n.target, doc, err)
			if _, known := w.reported[n.target]; err != nil && (known || full && n.watchEntry.path.Name != "") {
				hidden[n.watchEntry.selOf(n.path)] = err
			}
			if err != nil {
				n.versions = nil
			}
			n.versions = append(n.versions, doc)
		}
	})
	for sel, reason := range hidden {
		w.logLeftOut(sel, reason)
	}
	return all
}

func (w *Watch[C]) allTargets(r store.Reader) []pendingChange[C] {
	all := make([]pendingChange[C], 0, len(w.watchEntries))
	for _, i := range w.watchEntries {
		paths := []Path{i.path}
		if i.path.Name == "" {
			paths = i.usage.Reader.List(r, w.who, i.path)
		}
		for _, at := range paths {
			all = append(all, pendingChange[C]{target: target[C]{i, at}})
		}
	}
	return all
}
