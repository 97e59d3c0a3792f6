package doccache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"mcxd/internal/store"
)

// maxDocument is well above what xcap.max_document_size admits by default.
const maxDocument = 64 << 20

// Error says why a document could not be had.
type Error struct {
	Reason string
	// Status is that of the peer's HTTP response, or 0 if there was none.
	Status int
	// Lasting says that to ask again will not help.
	Lasting bool
}

func (e *Error) Error() string { return e.Reason }

// flight is the one request for a document that is under way. All who wait share it.
type flight[V any] struct {
	began time.Time
	done  chan struct{}
	// before and after are the same if the document has not changed.
	before, after *Copy[V]
	err           *Error
}

// await gives the outcome of a request that began after since. An earlier one
// will do only if it has brought a document of which there was no copy.
func (m *Cache[K, V]) await(ctx context.Context, key K, since time.Time) *flight[V] {
	for ctx.Err() == nil {
		f := m.board(key)
		select {
		case <-f.done:
			if !f.began.Before(since) || f.err != nil || f.before == nil && f.after.meaning != nil {
				return f
			}
		case <-ctx.Done():
		}
	}
	return &flight[V]{err: &Error{Reason: fmt.Sprintf("%s does not answer in time", m.config.Locate(key).Peer)}}
}

func (m *Cache[K, V]) board(key K) *flight[V] {
	m.flying.Lock()
	defer m.flying.Unlock()
	if f := m.flights[key]; f != nil {
		return f
	}
	f := &flight[V]{began: time.Now(), done: make(chan struct{})}
	if m.ctx.Err() != nil {
		f.err = &Error{Reason: "the server is shutting down"}
		close(f.done)
		return f
	}
	m.flights[key] = f
	m.workers.Go(func() {
		f.before = m.current(key)
		f.after, f.err = m.find(key, f.before)
		m.flying.Lock()
		delete(m.flights, key)
		m.flying.Unlock()
		close(f.done)
	})
	return f
}

// find tries the document's paths in turn.
func (m *Cache[K, V]) find(key K, before *Copy[V]) (*Copy[V], *Error) {
	place := m.config.Locate(key)
	switch {
	case place.Peer == nil:
		return nil, &Error{Reason: fmt.Sprintf("no configured server holds %s", key), Lasting: true}
	case m.config.Peers.Down(place.Peer, place.PSI):
		return nil, &Error{Reason: place.Peer.String() + " is down"}
	}
	ctx, cancel := context.WithTimeout(m.ctx, patience)
	defer cancel()
	after := &Copy[V]{}
	for _, path := range place.Paths {
		found, failure := m.get(ctx, place, path, before)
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
		if after.meaning, err = m.config.Read(key, after.Body); err != nil {
			return nil, &Error{Reason: fmt.Sprintf("%s of %s cannot be read: %v", plain(after.Path), place.Peer, err), Lasting: true}
		}
	}
	return after, nil
}

// get gives nil if there is no document at the path.
func (m *Cache[K, V]) get(ctx context.Context, place Location, path string, before *Copy[V]) (*Copy[V], *Error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, place.Peer.XCAP.String()+"/"+path, nil)
	if err != nil {
		return nil, unreachable(place, err)
	}
	request.Header.Set("X-3GPP-Asserted-Identity", `"`+string(m.config.Self)+`"`)
	conditional := before != nil && before.Path == path && before.ETag != ""
	if conditional {
		request.Header.Set("If-None-Match", before.ETag)
	}
	response, err := m.config.Peers.HTTP().Do(request)
	if err != nil {
		return nil, unreachable(place, err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxDocument+1))
	switch status := response.StatusCode; {
	case err != nil:
		return nil, unreachable(place, err)
	case len(body) > maxDocument:
		return nil, &Error{Reason: fmt.Sprintf("%s of %s has more than %d bytes", plain(path), place.Peer, maxDocument), Lasting: true}
	case status == http.StatusOK:
		return &Copy[V]{Path: path, ETag: response.Header.Get("ETag"), Body: string(body)}, nil
	case status == http.StatusNotModified && conditional:
		return before, nil
	case status == http.StatusNotFound, status == http.StatusForbidden && m.config.HiddenIsAbsent:
		return nil, nil
	default:
		return nil, &Error{
			Reason: fmt.Sprintf("%s answers %d to %s for %s", place.Peer, status, m.config.Self, plain(path)),
			Status: status, Lasting: status < 500 && status != http.StatusTooManyRequests && status != http.StatusRequestTimeout,
		}
	}
}

func unreachable(place Location, err error) *Error {
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	return &Error{Reason: fmt.Sprintf("%s cannot be reached: %v", place.Peer, err)}
}

// plain undoes a path's escapes, which peers do not all keep.
func plain(path string) string {
	if text, err := url.PathUnescape(path); err == nil {
		return text
	}
	return path
}
