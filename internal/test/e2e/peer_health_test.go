package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"mcxd/internal/test/harness"
)

var copiedHeaders = regexp.MustCompile(`(?m)^(Via|From|To|Call-ID|CSeq): .*\n`)

// startFixedHop answers every SIP request with the status line and headers that it currently holds.
func startFixedHop(t *testing.T, answer *atomic.Value) net.Addr {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { socket.Close() })
	go func() {
		for data := make([]byte, 1<<16); ; {
			n, from, err := socket.ReadFrom(data)
			if err != nil {
				return
			}
			copied := strings.Join(copiedHeaders.FindAllString(string(data[:n]), -1), "")
			response := fmt.Appendf(nil, "SIP/2.0 %s\r\n%sContent-Length: 0\r\n\r\n", answer.Load(), copied)
			_, _ = socket.WriteTo(response, from)
		}
	}()
	return socket.LocalAddr()
}

// TestHealthOfPartners gives each fault a partner of its own, so that all are probed at once.
func TestHealthOfPartners(t *testing.T) {
	t.Parallel()
	partners := []struct {
		domain, sip         string
		xcap                int // 0 closes the connection
		state, cause, words string
	}{
		{"a.example", "200 OK", 200, "up", "", ""},
		{"b.example", "503 Busy\r\nRetry-After: 1", 200, "down", "unavailable", "it answers 503 to OPTIONS"},
		{"c.example", "408 Timeout", 200, "down", "timeout", "it answers 408 to OPTIONS"},
		{"d.example", "401 Unauthorized", 200, "refusing", "unauthorised", "it answers 401 to OPTIONS"},
		{"e.example", "200 OK", 0, "degraded", "xcap-no-answer", "its XCAP server does not answer"},
		{"f.example", "200 OK", 503, "degraded", "xcap-unavailable", "its XCAP server answers 503"},
	}
	var (
		recovered atomic.Bool
		answers   = make([]atomic.Value, len(partners))
		settings  []string
	)
	for i, p := range partners {
		answers[i].Store(p.sip)
		xcap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			switch {
			case recovered.Load():
			case p.xcap == 0:
				panic(http.ErrAbortHandler)
			default:
				w.WriteHeader(p.xcap)
			}
		}))
		t.Cleanup(xcap.Close)
		settings = append(settings,
			fmt.Sprintf(`{domain: %s, sip: "sip:%s", xcap: %q}`, p.domain, startFixedHop(t, &answers[i]), xcap.URL))
	}
	server := harness.Start(t, harness.Options{
		Settings: map[string]string{"partners": "[" + strings.Join(settings, ", ") + "]"},
	})
	awaitHealth := func(want func(i int) string) {
		t.Helper()
		var page struct {
			Items []struct{ State, Cause string }
		}
		if !harness.Eventually(func() bool {
			page.Items = nil
			err := json.Unmarshal([]byte(server.CallHere(http.MethodGet, "/api/v1/partners", "").Body), &page)
			for i, item := range page.Items {
				if item.State+" "+item.Cause != want(i) {
					return false
				}
			}
			return err == nil && len(page.Items) == len(partners)
		}) {
			t.Fatalf("the partners are %+v", page.Items)
		}
	}

	awaitHealth(func(i int) string { return partners[i].state + " " + partners[i].cause })
	table, err := server.Command("partners", "--server", server.HTTP, "--data", server.Data).CombinedOutput()
	metrics := server.Call(http.MethodGet, "/metrics", "", "").Body
	for _, p := range partners {
		if !regexp.MustCompile(p.domain + ".* " + p.state + " .*" + p.words).Match(table) {
			t.Errorf("mcxd partners does not show %s as %s (%v):\n%s", p.domain, p.state, err, table)
		}
		series := fmt.Sprintf(`mcxd_peer_state{cause=%q,domain=%q,.*,state=%q} 1`, p.cause, p.domain, p.state)
		isUp := regexp.MustCompile(`mcxd_peer_up{domain="` + p.domain + `".*} 1`).MatchString(metrics)
		if !regexp.MustCompile(series).MatchString(metrics) || isUp != (p.state == "up") {
			t.Errorf("the metrics lack %s, or mcxd_peer_up is wrong", series)
		}
	}

	recovered.Store(true)
	for i := range answers {
		answers[i].Store("200 OK")
	}
	awaitHealth(func(int) string { return "up " })
}
