package doccache

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"mcxd/internal/peering"
	"mcxd/internal/store"
)

// maxDocument is well above the default of xcap.max_document_size.
const maxDocument = 64 << 20

// Error says why a document could not be fetched.
type Error struct {
	Reason string
	// Status is that of the peer's HTTP response, or 0 if there was none.
	Status int
	// Lasting means that a retry will not help.
	Lasting bool
}

func (e *Error) Error() string { return e.Reason }

// permanent returns an Error that a retry will not cure.
func permanent(format string, args ...any) *Error {
	return &Error{Reason: fmt.Sprintf(format, args...), Lasting: true}
}

// documentFetch is the one fetch in flight for a document. All callers that need the document share
// it.
type documentFetch[V any] struct {
	began time.Time
	done  chan struct{}
	// before and after are the same if the document has not changed.
	before, after *Copy[V]
	err           *Error
}

// await returns the result of a fetch that began after since. It accepts an earlier fetch only if
// that failed, or returned a document of which there was no copy.
func (m *Cache[K, V]) await(ctx context.Context, key K, since time.Time) *documentFetch[V] {
	for ctx.Err() == nil {
		f := m.startFetch(key)
		select {
		case <-f.done:
			if !f.began.Before(since) || f.err != nil || f.before == nil && f.after.parsed != nil {
				return f
			}
		case <-ctx.Done():
		}
	}
	return &documentFetch[V]{err: &Error{Reason: fmt.Sprintf("%s does not answer in time", m.config.Locate(key).Peer)}}
}

// startFetch returns the document's fetch in flight, and starts one if there is none.
func (m *Cache[K, V]) startFetch(key K) *documentFetch[V] {
	m.fetchMu.Lock()
	defer m.fetchMu.Unlock()
	if f := m.inFlight[key]; f != nil {
		return f
	}
	f := &documentFetch[V]{began: time.Now(), done: make(chan struct{})}
	if m.ctx.Err() != nil {
		f.err = &Error{Reason: "the server is shutting down"}
		close(f.done)
		return f
	}
	m.inFlight[key] = f
	m.workers.Go(func() {
		f.before = m.current(key)
		f.after, f.err = m.find(key, f.before)
		m.fetchMu.Lock()
		delete(m.inFlight, key)
		m.fetchMu.Unlock()
		close(f.done)
	})
	return f
}

// find tries the document's paths in turn.
func (m *Cache[K, V]) find(key K, before *Copy[V]) (*Copy[V], *Error) {
	location := m.config.Locate(key)
	switch {
	case location.Peer == nil:
		return nil, permanent("no configured server holds %s", key)
	case m.config.Peers.Down(location.Peer, location.PSI):
		return nil, &Error{Reason: location.Peer.String() + " is down"}
	}
	ctx, cancel := context.WithTimeout(m.ctx, fetchTimeout)
	defer cancel()
	after := &Copy[V]{}
	for _, path := range location.Paths {
		found, failure := m.get(ctx, location, path, before)
		if failure != nil {
			return nil, failure
		}
		if found != nil {
			after = found
			break
		}
	}
	if before != nil && before.same(after) {
		return before, nil
	}
	after.Fetched = store.Now()
	if after.touch(after.Fetched); after.Path != "" {
		var err error
		if after.parsed, err = m.config.Read(key, after.Body); err != nil {
			return nil, permanent("%s of %s cannot be read: %v", unescaped(after.Path), location.Peer, err)
		}
	}
	return after, nil
}

// get returns nil if there is no document at the path.
func (m *Cache[K, V]) get(ctx context.Context, location Location, path string, before *Copy[V]) (*Copy[V], *Error) {
	request := peering.XCAPRequest{
		Method: http.MethodGet, Path: path, As: peering.Assert(m.config.Self), MaxResponse: maxDocument,
	}
	conditional := before != nil && before.Path == path && before.ETag != ""
	if conditional {
		request.Header = http.Header{"If-None-Match": {before.ETag}}
	}
	response, err := m.config.Peers.XCAP(ctx, location.Peer, request)
	if err != nil && err.Failure == peering.TooLarge {
		return nil, permanent("%s of %s has more than %d bytes", unescaped(path), location.Peer, maxDocument)
	} else if err != nil {
		return nil, &Error{Reason: fmt.Sprintf("%s cannot be reached: %v", location.Peer, err)}
	}
	switch status := response.Status; {
	case status == http.StatusOK:
		return &Copy[V]{Path: path, ETag: response.Header.Get("ETag"), Body: response.Body}, nil
	case status == http.StatusNotModified && conditional:
		return before, nil
	case status == http.StatusNotFound, status == http.StatusForbidden && m.config.HiddenIsAbsent:
		return nil, nil
	default:
		return nil, &Error{
			Reason: fmt.Sprintf("%s answers %d to %s for %s", location.Peer, status, m.config.Self, unescaped(path)),
			Status: status, Lasting: !response.Transient(),
		}
	}
}

// unescaped decodes a path, so that it can be compared: peers differ in what they escape.
func unescaped(path string) string {
	if text, err := url.PathUnescape(path); err == nil {
		return text
	}
	return path
}
