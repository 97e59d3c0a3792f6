package admission

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestConnLimiter(t *testing.T) {
	const loadGenerator, core, phone = "2001:db8::1", "192.0.2.1", "192.0.2.2"
	trusted := []netip.Prefix{netip.MustParsePrefix(core + "/32")}
	s := ConnLimiter{Limit: 3 * evictableFrom, PerAddress: evictableFrom + 1, Trusted: trusted}
	evicted, slots := "", []*Slot{}
	take := func(from string, times int) (admitted int) {
		for range times {
			if slot, err := s.Admit(netip.MustParseAddr(from), func() { evicted += from + " " }); err == nil {
				admitted, slots = admitted+1, append(slots, slot)
			}
		}
		return admitted
	}
	if got := take(loadGenerator, 100) + take("2001:db8::2", 1); got != evictableFrom+1 {
		t.Errorf("one /64 got %d slots", got)
	}
	if got := take(core, 2*evictableFrom-1); got != 2*evictableFrom-1 || evicted != "" {
		t.Errorf("the trusted address got %d slots, and displaced %q", got, evicted)
	}
	if got := take(phone, 5); got != 2 || evicted != loadGenerator+" "+loadGenerator+" " {
		t.Errorf("a new address got %d slots, and displaced %q", got, evicted)
	}
	for _, slot := range slots {
		slot.Release()
	}
	if s.open != 0 || len(s.sources)+len(s.evictable) != 0 {
		t.Errorf("after all have left: %d taken, %v", s.open, s.sources)
	}
}

// serve sends a request through the limiter, to a handler that reads the body and then does its work.
func serve(l *RequestLimiter, body io.Reader, work func(http.ResponseWriter)) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.ReadAll(r.Body); err != nil {
			http.Error(w, "bad body", http.StatusBadRequest)
			return
		}
		work(w)
	})
	l.Serve(answer, httptest.NewRequest(http.MethodPut, "/", body), handler)
	return answer
}

func expect(t *testing.T, l *RequestLimiter, size, status int) {
	t.Helper()
	answer := serve(l, strings.NewReader(strings.Repeat("x", size)), func(http.ResponseWriter) {})
	if refused := answer.Header().Get("Retry-After") != ""; answer.Code != status || refused != (status == 503) {
		t.Errorf("a body of %d bytes got %d %v %s, want %d", size, answer.Code, answer.Header(), answer.Body, status)
	}
}

func TestOnlyWorkHoldsASlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, done := NewRequestLimiter(1, 1<<20, time.Second), make(chan struct{})
		slowBody, sender := io.Pipe()
		go serve(l, slowBody, func(http.ResponseWriter) {})
		go serve(l, nil, func(w http.ResponseWriter) { w.WriteHeader(http.StatusOK); <-done })
		synctest.Wait()
		expect(t, l, 1, 200)
		go serve(l, nil, func(http.ResponseWriter) { <-done })
		synctest.Wait()
		expect(t, l, 1, 503)
		close(done)
		sender.Close()
		expect(t, l, 1, 200)
	})
}

func TestStalledUploadKeepsOutOnlyLargeOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 100 << 10
		l := NewRequestLimiter(1, budget, time.Second)
		stalled, sender := io.Pipe()
		go serve(l, stalled, func(http.ResponseWriter) {})
		_, _ = sender.Write(make([]byte, smallBody+budget))
		synctest.Wait()
		expect(t, l, smallBody, 200)
		expect(t, l, smallBody+1, 503)
		sender.Close()
		synctest.Wait()
		expect(t, l, smallBody+budget, 200)
	})
}

func TestListenersShareTheOpenFiles(t *testing.T) {
	files, from := NewFiles(160, 2), netip.MustParseAddr("192.0.2.1")
	fill := func(s *ConnLimiter) (taken []*Slot) {
		for {
			slot, err := s.Admit(from, func() {})
			if err != nil {
				return taken
			}
			taken = append(taken, slot)
		}
	}
	first, second := &ConnLimiter{Limit: 1000, Files: files}, &ConnLimiter{Limit: 1000, Files: files}
	many, few := fill(first), fill(second)
	if len(many) != 70 || len(few) != 10 {
		t.Errorf("they got %d and %d of 80 connections", len(many), len(few))
	}
	if _, err := first.Admit(netip.MustParseAddr("192.0.2.2"), func() {}); err != nil {
		t.Errorf("another address was kept out: %v", err)
	}
	for _, slot := range many {
		slot.Release()
	}
	if more := fill(second); len(more) != 60 {
		t.Errorf("the second got %d more once the first had one left", len(more))
	}
}
