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
// memory. A request has no place while it waits for its peer: neither while it
// reads the body nor once it has begun to answer.
type RequestLimiter struct {
	// Refused, if set, hears of each 503.
	Refused func(*http.Request, error)

	places   chan struct{}
	patience time.Duration
	budget   int64
	bodies   atomic.Int64
}

// NewRequestLimiter makes a gate at which a request waits for patience at most.
func NewRequestLimiter(places, bodyBudget int, patience time.Duration) *RequestLimiter {
	return &RequestLimiter{places: make(chan struct{}, places), patience: patience, budget: int64(bodyBudget)}
}

// Serve passes the request to next, or answers 503.
func (g *RequestLimiter) Serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	v := &visit{ResponseWriter: w, gate: g, request: r}
	defer v.end()
	if v.enter() != nil {
		v.begin()
		return
	}
	if r.Body != http.NoBody {
		r = r.WithContext(r.Context()) // a copy, since the server looks at its own Body
		r.Body = &visitBody{r.Body, v}
	}
	next.ServeHTTP(v, r)
}

// visit is one request's passage. A proxy reads the body on another goroutine.
type visit struct {
	http.ResponseWriter
	gate    *RequestLimiter
	request *http.Request

	mu               sync.Mutex
	inside, answered bool
	read, charged    int64
	refusal          error // it replaces whatever the handler makes of a failed read
}

func (v *visit) enter() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.answered || v.refusal != nil {
		return v.refusal
	}
	if v.inside = v.gate.admits(); !v.inside {
		v.refusal = errBusy
	}
	return v.refusal
}

func (g *RequestLimiter) admits() bool {
	select {
	case g.places <- struct{}{}:
		return true
	default:
	}
	select {
	case g.places <- struct{}{}:
		return true
	case <-time.After(g.patience):
		return false
	}
}

// leave frees the place. v.mu is held.
func (v *visit) leave() {
	if v.inside {
		v.inside = false
		<-v.gate.places
	}
}

func (v *visit) charge(bytes int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.read += int64(bytes)
	if more := v.read - smallBody - v.charged; more > 0 && !v.answered {
		if v.charged += more; v.gate.bodies.Add(more) > v.gate.budget {
			v.refusal = errMemory
		}
	}
}

// begin starts the answer, and reports whether it is the handler's.
func (v *visit) begin() bool {
	v.mu.Lock()
	first, refusal := !v.answered, v.refusal
	v.answered = true
	v.leave()
	v.mu.Unlock()
	if first && refusal != nil {
		clear(v.Header())
		v.Header().Set("Retry-After", "2")
		if v.read > 0 {
			v.Header().Set("Connection", "close")
		}
		http.Error(v.ResponseWriter, refusal.Error(), http.StatusServiceUnavailable)
		if v.gate.Refused != nil {
			v.gate.Refused(v.request, refusal)
		}
	}
	return refusal == nil
}

func (v *visit) end() {
	v.begin()
	v.gate.bodies.Add(-v.charged)
}

func (v *visit) WriteHeader(status int) {
	if v.begin() {
		v.ResponseWriter.WriteHeader(status)
	}
}

// Write drops an answer that the 503 has replaced. An error would make the API's
// library print to the standard error, past the log.
func (v *visit) Write(data []byte) (int, error) {
	if !v.begin() {
		return len(data), nil
	}
	return v.ResponseWriter.Write(data)
}

// WriteString saves a stored document from being copied.
func (v *visit) WriteString(text string) (int, error) {
	if !v.begin() {
		return len(text), nil
	}
	return io.WriteString(v.ResponseWriter, text)
}

func (v *visit) Flush() { _ = v.FlushError() }

func (v *visit) FlushError() error {
	v.begin()
	return http.NewResponseController(v.ResponseWriter).Flush()
}

func (v *visit) Unwrap() http.ResponseWriter { return v.ResponseWriter }

type visitBody struct {
	io.ReadCloser
	visit *visit
}

func (b *visitBody) Read(into []byte) (int, error) {
	v := b.visit
	v.mu.Lock()
	v.leave()
	v.mu.Unlock()
	n, err := b.ReadCloser.Read(into)
	v.charge(n)
	if refusal := v.enter(); refusal != nil {
		return 0, refusal
	}
	return n, err
}
