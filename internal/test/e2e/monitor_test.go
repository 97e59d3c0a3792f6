package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	prometheus "github.com/prometheus/common/model"

	"mcxd/internal/test/harness"
)

var asJSON = harness.Header{Name: "Content-Type", Value: "application/json"}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{
		Demo: true, Settings: map[string]string{"log.level": "trace", "location.report_interval": "0"},
	})
	bob := s.NewAgent(harness.TCP).NewClient("mcptt", "bob", "phone")
	access, register := s.Token(bob.User), bob.Register("")
	bob.Do(register, 200)
	bob.Do(bob.Authorise(access), 200)
	bob.Subscribe(bob.Watch(bob.User)).Next()
	bob.Do(bob.Request("PUBLISH").Set("Event", access), 489)
	s.Call("GET", "/xcap-root/"+access+"?access_token="+access, access, "")
	get := func(path string) string { return s.Call("GET", path, s.AdminToken(), "").Body }

	t.Run("no credential is kept", func(t *testing.T) {
		_, digest, _ := strings.Cut(register.Get("Authorization"), `response="`)
		s.AwaitLog(harness.Fields{"status": "404"})
		for name, text := range map[string]string{
			"the log": s.Log(), "the refusals": get("/api/v1/refusals"), "the capture": get("/api/v1/trace.pcapng"),
		} {
			if !strings.Contains(text, "********") || strings.Contains(text, access[len(access)-30:]) ||
				strings.Contains(text, digest[:32]) {
				t.Errorf("%s is not masked: %q", name, text)
			}
		}
	})
	t.Run("the trace is searched in any letter case", func(t *testing.T) {
		needInOrder(t, get("/api/v1/trace?q=puBlish"), `"method":"PUBLISH"`)
		needResponse(t, s.Call("GET", "/api/v1/trace?usr=bob", s.AdminToken(), ""), 422, "usr")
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
		got := strings.Join(summaries, " ")
		if got != "404 GET 489 PUBLISH 200 NOTIFY 200 SUBSCRIBE 200 PUBLISH 200 REGISTER 401 REGISTER" {
			t.Errorf("got %s", got)
		}
	})
	t.Run("Prometheus reads the metrics", func(t *testing.T) {
		text, parser := s.Call("GET", "/metrics", "", "").Body, expfmt.NewTextParser(prometheus.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(text))
		if err != nil ||
			families["mcxd_store_commit_duration_seconds"].GetMetric()[0].GetHistogram().GetSampleCount() == 0 {
			t.Fatalf("%v in:\n%s", err, text)
		}
		needInOrder(t, text, "go_goroutines",
			`mcxd_http_requests_total{method="GET",result="refused",status="404"} 1`, "mcxd_sip_bindings 1",
			`mcxd_sip_request_duration_seconds_count{method="REGISTER"} 2`,
			`mcxd_sip_requests_total{method="PUBLISH",result="refused",status="489"} 1`,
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
	t.Run("the login takes only an admin, and limits guessing", func(t *testing.T) { checkConsoleLogin(t, s) })
}

func checkConsoleLogin(t *testing.T, s *harness.Server) {
	logIn := func(name, password string, headers ...harness.Header) int {
		body := fmt.Sprintf(`{"name":%q,"password":%q}`, name, password)
		return s.Call("POST", "/console/login", "", body, headers...).Status()
	}
	got := fmt.Sprint(logIn("alice", "alice-demo", asJSON), logIn("bob", "bob-demo", asJSON),
		logIn("alice", "alice-demo"), logIn("", "", asJSON))
	for guesses := 0; guesses < 100 && logIn("alice", fmt.Sprint("guess", guesses), asJSON) == 403; guesses++ {
	}
	if got += fmt.Sprint(" ", logIn("alice", "alice-demo", asJSON)); got != "200 403 400 403 429" {
		t.Errorf("got %s", got)
	}
}

func TestConsoleLoginEndsWithItsPasswordOrListing(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{
		Demo: true, Settings: map[string]string{"console.admins": `["sip:alice@mcx.example", "sip:bob@mcx.example"]`},
	})
	logIn := func(name, password string) string {
		var answer struct{ Token string }
		reply := s.Call("POST", "/console/login", "", fmt.Sprintf(`{"name":%q,"password":%q}`, name, password), asJSON)
		if json.Unmarshal([]byte(reply.Body), &answer) != nil || answer.Token == "" {
			t.Fatalf("%s got:\n%s", name, reply)
		}
		return answer.Token
	}
	need := func(status int, bearer string) {
		t.Helper()
		for _, path := range []string{
			"/api/v1/users", "/xcap-root/org.openmobilealliance.groups/global/byGroupID/" + harness.URI("fire-south"),
		} {
			if reply := s.Call("GET", path, bearer, ""); reply.Status() != status {
				t.Errorf("want %d for %s, got:\n%s", status, path, reply)
			}
		}
	}
	alice, bob := logIn("alice", "alice-demo"), logIn("bob", "bob-demo")
	need(200, alice)
	watch := func(bearer string) *harness.Subscription {
		c := s.NewAgent(harness.UDP).NewClient("mcptt", "root", "browser")
		documents := c.Subscribe(subscribeToDocuments(c, "xcap-diff",
			c.Service.Info(bearer, "", ""), resourceList(northByID)))
		documents.Next()
		return documents
	}
	needEnd := func(documents *harness.Subscription) {
		t.Helper()
		last := documents.Next()
		if !documents.Ended() || last.Body != "" || !strings.Contains(last.Get("Warning"), "log in again") {
			t.Errorf("the login has ended, but there came\n%s", last)
		}
	}
	ofAlice, ofBob := watch(alice), watch(bob)
	s.Call("PUT", "/api/v1/users/alice/password", alice, `{"password":"another"}`, asJSON)
	need(401, alice)
	need(200, bob)
	s.Delete(northByID)
	needEnd(ofAlice)
	needInOrder(t, ofBob.Next().Body, northByID, "previous-etag")

	alice = logIn("alice", "another")
	s.Set("console.admins", `["sip:alice@mcx.example"]`)
	s.Restart()
	need(200, alice)
	need(401, bob)
	needEnd(ofBob)
}

func TestRefusalsOutsideXCAPAndTheAPIAreKept(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{
		Demo:     true,
		Settings: map[string]string{"limits.http_body_memory": "64 KiB", "xcap.max_document_size": "64 KiB"},
	})
	form := harness.Header{Name: "Content-Type", Value: "application/x-www-form-urlencoded"}
	s.Call("GET", "/xcap/groups?code=hunter2", "", "")
	s.Call("POST", "/oidc/token", "", "client_id=mcxd-client&grant_type=password&password=hunter2", form)
	// The HTTP client follows the redirect.
	s.Call("GET", "/oidc/authorize?client_id=mcxd-client&redirect_uri="+s.HTTP+"/callback", "", "")
	s.Call("POST", "/api/v1/batch", s.AdminToken(), strings.Repeat(" ", 128<<10), asJSON)

	for _, want := range []string{
		`"document":"/xcap/groups","source":"127.*","status":404,"rule":"no-such-path","reason":"no such path: XCAP`,
		`"document":"/oidc/token","source":"127.*","status":400,"rule":"login","reason":"password not supported"`,
		`"status":302,"rule":"login","reason":"response_type must be code"`,
		`"status":503,"rule":"overload"`,
	} {
		var kept string
		harness.Eventually(func() bool {
			kept = s.Call("GET", "/api/v1/refusals", s.AdminToken(), "").Body
			return harness.Match("*"+want+"*", kept)
		})
		if !harness.Match("*"+want+"*", kept) || strings.Contains(kept, "hunter2") {
			t.Errorf("want %s and no secret in %s", want, kept)
		}
	}
	needInOrder(t, s.Call("GET", "/metrics", "", "").Body,
		`mcxd_http_requests_total{method="POST",result="failed",status="503"} 1`)
}
