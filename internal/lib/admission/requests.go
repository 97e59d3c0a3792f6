package admission

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// smallBody is the part of each body that the budget leaves out, so that large
// uploads cannot keep small requests out.
const smallBody = 32 << 10

var (
	errBusy   = errors.New("the server has too many requests to serve: try again")
	errMemory = errors.New("the server has too many request bodies in memory: try again")
)

// RequestLimiter bounds the HTTP requests that are worked on at once, and their bodies in
// memory. A request holds no slot while it waits for its peer: neither while it
// reads the body nor once it has begun to respond.
type RequestLimiter struct {
	// Refused, if set, is called for each 503.
	Refused func(*http.Request, error)

	slots   chan struct{}
	maxWait time.Duration
	budget  int64
	bodies  atomic.Int64
}

// NewRequestLimiter makes a limiter in which a request waits at most maxWait for a slot.
func NewRequestLimiter(slots, bodyBudget int, maxWait time.Duration) *RequestLimiter {
	return &RequestLimiter{slots: make(chan struct{}, slots), maxWait: maxWait, budget: int64(bodyBudget)}
}

// Serve passes the request to next, or answers 503.
func (l *RequestLimiter) Serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	a := &admitted{ResponseWriter: w, limiter: l, request: r}
	defer a.end()
	if a.acquireSlot() != nil {
		a.beginResponse()
		return
	}
	if r.Body != http.NoBody {
		r = r.WithContext(r.Context()) // a copy, since the server looks at its own Body
		r.Body = &admittedBody{r.Body, a}
	}
	next.ServeHTTP(a, r)
}

// admitted is the state of one request in the limiter. It has a lock because a proxy
// reads the body on another goroutine.
type admitted struct {
	http.ResponseWriter
	limiter *RequestLimiter
	request *http.Request

	mu                 sync.Mutex
	hasSlot, responded bool
	read, charged      int64
	refusal            error // it replaces the handler's response to a failed read
}

func (a *admitted) acquireSlot() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.responded || a.refusal != nil {
		return a.refusal
	}
	if a.hasSlot = a.limiter.acquire(); !a.hasSlot {
		a.refusal = errBusy
	}
	return a.refusal
}

func (l *RequestLimiter) acquire() bool {
	select {
	case l.slots <- struct{}{}:
		return true
	default:
	}
	select {
	case l.slots <- struct{}{}:
		return true
	case <-time.After(l.maxWait):
		return false
	}
}

// releaseSlot frees the slot. a.mu is held.
func (a *admitted) releaseSlot() {
	if a.hasSlot {
		a.hasSlot = false
		<-a.limiter.slots
	}
}

func (a *admitted) charge(bytes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.read += int64(bytes)
	if more := a.read - smallBody - a.charged; more > 0 && !a.responded {
		if a.charged += more; a.limiter.bodies.Add(more) > a.limiter.budget {
			a.refusal = errMemory
		}
	}
}

// beginResponse starts the response. It reports whether that is the handler's, and not a 503.
func (a *admitted) beginResponse() bool {
	a.mu.Lock()
	first, refusal := !a.responded, a.refusal
	a.responded = true
	a.releaseSlot()
	a.mu.Unlock()
	if first && refusal != nil {
		clear(a.Header())
		a.Header().Set("Retry-After", "2")
		if a.read > 0 {
			a.Header().Set("Connection", "close")
		}
		http.Error(a.ResponseWriter, refusal.Error(), http.StatusServiceUnavailable)
		if a.limiter.Refused != nil {
			a.limiter.Refused(a.request, refusal)
		}
	}
	return refusal == nil
}

func (a *admitted) end() {
	a.beginResponse()
	a.limiter.bodies.Add(-a.charged)
}

func (a *admitted) WriteHeader(status int) {
	if a.beginResponse() {
		a.ResponseWriter.WriteHeader(status)
	}
}

// Write drops a response that the 503 has replaced. An error would make the API's
// library print to the standard error, bypassing the log.
func (a *admitted) Write(data []byte) (int, error) {
	if !a.beginResponse() {
		return len(data), nil
	}
	return a.ResponseWriter.Write(data)
}

// WriteString avoids copying a stored document.
func (a *admitted) WriteString(text string) (int, error) {
	if !a.beginResponse() {
		return len(text), nil
	}
	return io.WriteString(a.ResponseWriter, text)
}

func (a *admitted) Flush() { _ = a.FlushError() }

func (a *admitted) FlushError() error {
	a.beginResponse()
	return http.NewResponseController(a.ResponseWriter).Flush()
}

func (a *admitted) Unwrap() http.ResponseWriter { return a.ResponseWriter }

type admittedBody struct {
	io.ReadCloser
	request *admitted
}

func (b *admittedBody) Read(into []byte) (int, error) {
	a := b.request
	a.mu.Lock()
	a.releaseSlot()
	a.mu.Unlock()
	n, err := b.ReadCloser.Read(into)
	a.charge(n)
	if refusal := a.acquireSlot(); refusal != nil {
		return 0, refusal
	}
	return n, err
}
