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

func TestSeats(t *testing.T) {
	const lab, core, phone = "2001:db8::1", "192.0.2.1", "192.0.2.2"
	s := ConnLimiter{Limit: 3 * many, PerAddress: many + 1, Trusted: []netip.Prefix{netip.MustParsePrefix(core + "/32")}}
	evicted, seats := "", []*Slot{}
	take := func(from string, times int) (seated int) {
		for range times {
			if seat, err := s.Admit(netip.MustParseAddr(from), func() { evicted += from + " " }); err == nil {
				seated, seats = seated+1, append(seats, seat)
			}
		}
		return seated
	}
	if got := take(lab, 100) + take("2001:db8::2", 1); got != many+1 {
		t.Errorf("one /64 got %d seats", got)
	}
	if got := take(core, 2*many-1); got != 2*many-1 || evicted != "" {
		t.Errorf("the trusted address got %d seats, and displaced %q", got, evicted)
	}
	if got := take(phone, 5); got != 2 || evicted != lab+" "+lab+" " {
		t.Errorf("a newcomer got %d seats, and displaced %q", got, evicted)
	}
	for _, seat := range seats {
		seat.Release()
	}
	if s.taken != 0 || len(s.holders)+len(s.large) != 0 {
		t.Errorf("after all have left: %d taken, %v", s.taken, s.holders)
	}
}

// visitor sends a request through the gate, to a handler that reads the body and then does its work.
func visitor(g *RequestLimiter, body io.Reader, work func(http.ResponseWriter)) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	g.Serve(answer, httptest.NewRequest(http.MethodPut, "/", body), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.ReadAll(r.Body); err != nil {
			http.Error(w, "bad body", http.StatusBadRequest)
			return
		}
		work(w)
	}))
	return answer
}

func expect(t *testing.T, g *RequestLimiter, size, status int) {
	t.Helper()
	answer := visitor(g, strings.NewReader(strings.Repeat("x", size)), func(http.ResponseWriter) {})
	if refused := answer.Header().Get("Retry-After") != ""; answer.Code != status || refused != (status == 503) {
		t.Errorf("a body of %d bytes got %d %v %s, want %d", size, answer.Code, answer.Header(), answer.Body, status)
	}
}

func TestOnlyWorkHoldsAPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, done := NewRequestLimiter(1, 1<<20, time.Second), make(chan struct{})
		slowBody, sender := io.Pipe()
		go visitor(g, slowBody, func(http.ResponseWriter) {})
		go visitor(g, nil, func(w http.ResponseWriter) { w.WriteHeader(http.StatusOK); <-done })
		synctest.Wait()
		expect(t, g, 1, 200)
		go visitor(g, nil, func(http.ResponseWriter) { <-done })
		synctest.Wait()
		expect(t, g, 1, 503)
		close(done)
		sender.Close()
		expect(t, g, 1, 200)
	})
}

func TestStalledUploadKeepsOutOnlyLargeOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget = 100 << 10
		g := NewRequestLimiter(1, budget, time.Second)
		stalled, sender := io.Pipe()
		go visitor(g, stalled, func(http.ResponseWriter) {})
		_, _ = sender.Write(make([]byte, smallBody+budget))
		synctest.Wait()
		expect(t, g, smallBody, 200)
		expect(t, g, smallBody+1, 503)
		sender.Close()
		synctest.Wait()
		expect(t, g, smallBody+budget, 200)
	})
}

func TestListenersShareTheOpenFiles(t *testing.T) {
	files, from := NewFiles(160, 2), netip.MustParseAddr("192.0.2.1")
	fill := func(s *ConnLimiter) (taken []*Slot) {
		for {
			seat, err := s.Admit(from, func() {})
			if err != nil {
				return taken
			}
			taken = append(taken, seat)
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
	for _, seat := range many {
		seat.Release()
	}
	if more := fill(second); len(more) != 60 {
		t.Errorf("the second got %d more once the first had one left", len(more))
	}
}
