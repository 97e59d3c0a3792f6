package metrics

import (
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"mcxd/internal/peering"
	"mcxd/internal/sipstack/sipobserver"
)

func sample() *Metrics {
	return New(func() (sipobserver.Counts, []peering.Health) {
		peer := peering.Health{Role: peering.Partner, Domain: "b.example", Hop: "sip:b", State: peering.Down}
		return sipobserver.Counts{Backlog: 3}, []peering.Health{peer}
	})
}

func TestPeersCannotAddSeries(t *testing.T) {
	m := sample()
	for status := -1; status < 1000; status++ {
		m.SIP.Answered("X"+strconv.Itoa(status), status, time.Millisecond)
	}
	scrape := httptest.NewRecorder()
	m.Handler().ServeHTTP(scrape, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	text := scrape.Body.String()
	if series := strings.Count(text, `mcxd_sip_requests_total{method="other"`); series != len(ownSeries)+statuses/100 {
		t.Errorf("%d series", series)
	}
	for _, want := range []string{
		`mcxd_sip_requests_total{method="other",result="refused",status="403"} 1`,
		`mcxd_sip_request_duration_seconds_count{method="other"} 1001`,
		`mcxd_sip_notify_backlog 3`, `mcxd_peer_up{domain="b.example",hop="sip:b",role="partner"} 0`,
	} {
		if !strings.Contains(text, want+"\n") {
			t.Errorf("no line %s", want)
		}
	}
}

func TestCountingDoesNotAllocate(t *testing.T) {
	m := sample()
	allocations := testing.AllocsPerRun(100, func() { m.SIP.Answered("PUBLISH", 403, time.Millisecond) })
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func BenchmarkAnswered(b *testing.B) {
	m := sample()
	for b.Loop() {
		m.SIP.Answered("PUBLISH", 200, time.Millisecond)
	}
}
