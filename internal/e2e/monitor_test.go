package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	prometheus "github.com/prometheus/common/model"

	"mcxd/internal/lab"
)

var asJSON = lab.Header{Name: "Content-Type", Value: "application/json"}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	s := lab.Start(t, lab.Options{Demo: true, Settings: map[string]string{"log.level": "trace", "location.report_interval": "0"}})
	bob := s.NewAgent(lab.TCP).NewClient("mcptt", "bob", "phone")
	access, register := s.Token(bob.User), bob.Register("")
	bob.Do(register, 200)
	bob.Do(bob.Authorise(access), 200)
	bob.Subscribe(bob.Watch(bob.User)).Next()
	bob.Do(bob.Request("PUBLISH").Set("Event", access), 489)
	s.Call("GET", "/xcap-root/"+access+"?access_token="+access, access, "")
	get := func(path string) string { return s.Call("GET", path, s.AdminToken(), "").Body }

	t.Run("no credential is kept", func(t *testing.T) {
		_, digest, _ := strings.Cut(register.Get("Authorization"), `response="`)
		s.AwaitLog(lab.Fields{"status": "404"})
		for name, text := range map[string]string{"the log": s.Log(), "the refusals": get("/api/v1/refusals"), "the capture": get("/api/v1/trace.pcapng")} {
			if !strings.Contains(text, "********") || strings.Contains(text, access[len(access)-30:]) || strings.Contains(text, digest[:32]) {
				t.Errorf("%s is not masked: %q", name, text)
			}
		}
	})
	t.Run("pages of the trace join up", func(t *testing.T) {
		var summaries []string
		for cursor, more := "", true; more; more = cursor != "" {
			var page struct {
				Items []struct{ Summary string }
				Next  string
			}
			if err := json.Unmarshal([]byte(get("/api/v1/trace?user=bob&limit=5&cursor="+cursor)), &page); err != nil {
				t.Fatal(err)
			}
			for _, item := range page.Items {
				summaries = append(summaries, strings.Fields(item.Summary)[0])
			}
			cursor = page.Next
		}
		if got := strings.Join(summaries, " "); got != "404 GET 489 PUBLISH 200 NOTIFY 200 SUBSCRIBE 200 PUBLISH 200 REGISTER 401 REGISTER" {
			t.Errorf("got %s", got)
		}
	})
	t.Run("Prometheus reads the metrics", func(t *testing.T) {
		text, parser := s.Call("GET", "/metrics", "", "").Body, expfmt.NewTextParser(prometheus.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(text))
		if err != nil || families["mcxd_store_commit_duration_seconds"].GetMetric()[0].GetHistogram().GetSampleCount() == 0 {
			t.Fatalf("%v in:\n%s", err, text)
		}
		needInOrder(t, text, "go_goroutines", `mcxd_http_requests_total{method="GET",result="refused",status="404"} 1`, "mcxd_sip_bindings 1",
			`mcxd_sip_request_duration_seconds_count{method="REGISTER"} 2`, `mcxd_sip_requests_total{method="PUBLISH",result="refused",status="489"} 1`,
			"mcxd_sip_subscriptions 1")
	})
	t.Run("only admins read the records", func(t *testing.T) {
		for _, path := range []string{"trace", "trace/1", "trace.pcapng", "refusals"} {
			for _, bearer := range []string{"", access} {
				if reply := s.Call("GET", "/api/v1/"+path, bearer, ""); reply.Status() != 403 {
					t.Errorf("%s got:\n%s", path, reply)
				}
			}
		}
	})
	t.Run("the login takes only an admin, and limits guessing", func(t *testing.T) {
		logIn := func(name, password string, headers ...lab.Header) int {
			return s.Call("POST", "/console/login", "", fmt.Sprintf(`{"name":%q,"password":%q}`, name, password), headers...).Status()
		}
		got := fmt.Sprint(logIn("alice", "alice-demo", asJSON), logIn("bob", "bob-demo", asJSON), logIn("alice", "alice-demo"), logIn("", "", asJSON))
		for guesses := 0; guesses < 100 && logIn("alice", fmt.Sprint("guess", guesses), asJSON) == 403; guesses++ {
		}
		if got += fmt.Sprint(" ", logIn("alice", "alice-demo", asJSON)); got != "200 403 400 403 429" {
			t.Errorf("got %s", got)
		}
	})
}
