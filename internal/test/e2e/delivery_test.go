package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mcxd/internal/admin"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

var floodMembers = flag.Int("flood-members", 600, "members of the group in which one repeats an alert")

var assertingCore = harness.Options{Settings: map[string]string{"trust": "127.0.0.1", "location.report_interval": "0"}}

// alertGroup stores a group whose members may raise and cancel alerts, and affiliates them, each on its agent.
func alertGroup(s *harness.Server, name string, agents ...*harness.Agent) (clients []*harness.Client) {
	group := document.GroupSpec{
		ID: ident.Group(harness.URI(name)), Services: service.All[:],
		Rules: []document.RuleSpec{{Actions: policy.EmergencyAlert}},
	}
	for i, agent := range agents {
		c := agent.NewClient("mcptt", fmt.Sprint(name, i), "phone")
		c.Asserted, clients = true, append(clients, c)
		group.Members = append(group.Members, document.MemberSpec{ID: ident.User(c.User)})
		rights := policy.RaiseEmergencyAlert | policy.CancelEmergencyAlert
		s.PutProfile(document.ProfileSpec{Profile: policy.Profile{User: ident.User(c.User), Rights: rights}}, service.MCPTT)
	}
	s.PutGroup(group)
	for _, c := range clients {
		c.Do(c.Affiliate("1", harness.URI(name)), 200)
	}
	return clients
}

func agentsAt(s *harness.Server, transport harness.Transport, count int) (agents []*harness.Agent) {
	for range count {
		agents = append(agents, s.NewAgent(transport))
	}
	return agents
}

// alertRequest raises an alert whose location body has the label, or cancels it if the label is empty.
func alertRequest(c *harness.Client, group, label string) *harness.Message {
	info := c.Service.InfoWith(map[string]string{
		"request-uri": harness.URI(group), "client-id": c.ID, "alert-ind": fmt.Sprint(label != ""),
	})
	if label == "" {
		return c.Request("MESSAGE", info)
	}
	report := c.Service.Report(51.5, -0.12)
	report.Body = strings.Replace(report.Body, "</", "<!--["+label+"]--></", 1)
	return c.Request("MESSAGE", info, report)
}

// labelOf undoes alertRequest for a MESSAGE from the server.
func labelOf(m *harness.Message) string {
	if _, rest, ok := strings.Cut(m.Body, "<!--["); ok {
		label, _, _ := strings.Cut(rest, "]")
		return label
	}
	if strings.Contains(m.Body, "Boolean>false<") {
		return "cancelled"
	}
	return "no location"
}

func nextNotice(c *harness.Client) string {
	return labelOf(c.Await("MESSAGE for "+c.User, func(m *harness.Message) bool { return m.Method() == "MESSAGE" }))
}

func needNotices(t *testing.T, c *harness.Client, labels ...string) {
	t.Helper()
	for _, want := range labels {
		if got := nextNotice(c); got != want {
			t.Fatalf("%s got the notice %q, want %q", c.User, got, want)
		}
	}
}

// awaitUndelivered waits until the API lists exactly these notices, each as "USER KIND FAILURE".
func awaitUndelivered(t *testing.T, s *harness.Server, want ...string) {
	t.Helper()
	var got []string
	if !harness.Eventually(func() bool {
		var page admin.Page[admin.PendingNotice]
		if err := json.Unmarshal([]byte(s.CallHere(http.MethodGet, "/api/v1/undelivered", "").Body), &page); err != nil {
			t.Fatal(err)
		}
		got = nil
		for _, n := range page.Items {
			got = append(got, strings.TrimSpace(ident.URI(n.User).Name()+" "+n.Kind+" "+n.Failure))
		}
		return slices.EqualFunc(want, got, harness.Match)
	}) {
		t.Fatalf("undelivered: %q, want %q", got, want)
	}
}

func TestAlertIsRetriedUntilTaken(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	c := alertGroup(s, "g", agentsAt(s, harness.TCP, 7)...)
	for i, status := range []int{408, 480, 503, 500, 415, 513} {
		c[i+1].Answer("MESSAGE", status)
	}
	c[0].Do(alertRequest(c[0], "g", "here"), 200)
	for _, transient := range c[1:5] {
		needNotices(t, transient, "here", "here")
	}
	needNotices(t, c[5], "here")
	needNotices(t, c[6], "here", "no location")
	awaitUndelivered(t, s, "g1 alert answered 408", "g2 alert answered 480", "g3 alert answered 503",
		"g4 alert answered 500", "g5 alert answered 415", "g6 alert answered 513")
	for _, final := range c[5:] {
		if again := final.Waiting(); len(again) > 0 {
			t.Errorf("a final answer was retried: %v", again)
		}
	}

	// The retries end when the client takes the alert, when it leaves, and when the alert is cancelled.
	c[1].Answer("MESSAGE", 200)
	c[2].Do(c[2].Affiliate("2"), 200)
	awaitUndelivered(t, s, "g3 alert *", "g4 alert *", "g5 alert *", "g6 alert *")
	c[0].Do(alertRequest(c[0], "g", ""), 200)
	awaitUndelivered(t, s, "g3 alert-cancellation answered 503", "g4 alert-cancellation answered 500")
	for _, failing := range c[3:5] {
		failing.Discard()
		failing.Answer("MESSAGE", 200)
	}
	awaitUndelivered(t, s)
	for _, failing := range c[3:5] {
		for _, m := range failing.Waiting() {
			if labelOf(m) != "cancelled" {
				t.Errorf("a cancelled alert was retried: %v", m)
			}
		}
	}
}

func TestNoticesSurviveAKillAndAClosedConnection(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	c := alertGroup(s, "g", agentsAt(s, harness.TCP, 3)...)
	for _, member := range c {
		member.Do(member.Register(""), 200)
		member.Do(member.Affiliate("2", harness.URI("g")), 200)
	}
	silent := c[2]
	silent.Answer("MESSAGE", 0)
	c[0].Do(alertRequest(c[0], "g", "here"), 200)
	needNotices(t, c[1], "here")
	needNotices(t, silent, "here")
	awaitUndelivered(t, s, "g2 alert")

	silent.HangUp()
	silent.Do(silent.Register(""), 200)
	needNotices(t, silent, "here")

	s.Kill()
	s.Restart()
	silent.Discard()
	silent.Answer("MESSAGE", 200)
	silent.Do(silent.Register(""), 200)
	needNotices(t, silent, "here")
	awaitUndelivered(t, s)
	c[1].Do(c[1].Register(""), 200)
	if again := c[1].Waiting(); len(again) > 0 {
		t.Errorf("the stored progress was lost: %v", again)
	}
}

func TestNoticesSurviveTheLeadersDeath(t *testing.T) {
	t.Parallel()
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, assertingCore)
	leader, other := nodes[0], nodes[1]
	c := alertGroup(other, "g", leader.NewAgent(harness.TCP), other.NewAgent(harness.TCP))
	c[1].Answer("MESSAGE", 503)
	c[0].Do(alertRequest(c[0], "g", "here"), 200)
	awaitUndelivered(t, other, "g1 alert answered 503")
	leader.Kill()
	c[1].Discard()
	c[1].Answer("MESSAGE", 200)
	needNotices(t, c[1], "here")
	awaitUndelivered(t, other)
}

func TestRepeatedAlertsMerge(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct{ sent, want []string }{
		"to the newest position":        {[]string{"2", "3", "4"}, []string{"4"}},
		"but not across a cancellation": {[]string{"2", "", "3", "4"}, []string{"cancelled", "4"}},
		"nor past the last one":         {[]string{"", "2", ""}, []string{"2", "cancelled"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := harness.Start(t, assertingCore)
			c := alertGroup(s, "g", agentsAt(s, harness.TCP, 3)...)
			slow := c[1]
			slow.Answer("MESSAGE", 0)
			c[0].Do(alertRequest(c[0], "g", "1"), 200)
			first := slow.Await("the first alert", func(m *harness.Message) bool { return m.Method() == "MESSAGE" })
			needNotices(t, c[2], "1")
			for _, label := range test.sent {
				c[0].Do(alertRequest(c[0], "g", label), 200)
				nextNotice(c[2])
			}
			slow.Answer("MESSAGE", 200)
			response := ua.Parse("SIP/2.0 200 OK\r\n\r\n")
			for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
				response.Add(name, first.Get(name))
			}
			if err := slow.Write(response.SetBody("").String()); err != nil {
				t.Fatal(err)
			}
			needNotices(t, slow, test.want...)
			awaitUndelivered(t, s)
			if more := slow.Waiting(); len(more) > 0 {
				t.Errorf("more notices came: %v", more)
			}
		})
	}
}

// All users are behind one connection, as behind a proxy. The log has the delays, which are no part of the verdict.
func TestAlertFlood(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	proxy, flooder := s.NewAgent(harness.TCP), s.NewAgent(harness.TCP)
	agents := slices.Repeat([]*harness.Agent{proxy}, *floodMembers)
	agents[0] = flooder
	large := alertGroup(s, "large", agents...)
	small := alertGroup(s, "small", s.NewAgent(harness.TCP), proxy)

	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	var repeats atomic.Int64
	flooding := make(chan struct{})
	go func() {
		defer close(flooding)
		for ctx.Err() == nil {
			response, err := flooder.Try(t.Context(), alertRequest(large[0], "large", "old"))
			if err != nil || response.Status() != 200 {
				t.Errorf("a repeat got %v, %v", response, err)
				return
			}
			repeats.Add(1)
			flooder.Discard()
		}
	}()
	var slowest time.Duration
	for round := range 5 {
		for until := repeats.Load() + int64(*floodMembers/20); repeats.Load() < until && ctx.Err() == nil && !t.Failed(); {
			proxy.Discard()
			time.Sleep(time.Millisecond)
		}
		label, began := fmt.Sprint("small ", round), time.Now()
		small[0].Do(alertRequest(small[0], "small", label), 200)
		proxy.Await("the other group's alert", func(m *harness.Message) bool { return labelOf(m) == label })
		slowest = max(slowest, time.Since(began))
	}
	stop()
	<-flooding

	proxy.Discard()
	began := time.Now()
	large[0].Do(alertRequest(large[0], "large", "newest"), 200)
	reached, messages := map[string]bool{}, 0
	for ; len(reached) < len(large)-1; messages++ {
		if m := proxy.Await("the newest alert", func(*harness.Message) bool { return true }); labelOf(m) == "newest" {
			reached[m.Get("To")] = true
		}
	}
	// Until the newest is loaded, each member can get the one in flight and the one that it had queued.
	if messages > 4*len(large) {
		t.Errorf("%d MESSAGEs were still queued for %d members", messages, len(large))
	}
	awaitUndelivered(t, s)
	t.Logf("%d repeats to %d members: the other group's alert took at most %s, and the newest reached all in %s",
		repeats.Load(), len(large), slowest, time.Since(began))
}

func TestARejectedNoticeDoesNotHoldUpAnotherAlert(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	c := alertGroup(s, "g", agentsAt(s, harness.TCP, 3)...)
	c[2].Answer("MESSAGE", 500)
	c[0].Do(alertRequest(c[0], "g", "first"), 200)
	needNotices(t, c[2], "first")
	c[1].Do(alertRequest(c[1], "g", "second"), 200)
	c[2].Await("the second alert", func(m *harness.Message) bool { return labelOf(m) == "second" })
}

func TestACancellationOutlastsItsGroup(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	c := alertGroup(s, "g", agentsAt(s, harness.TCP, 2)...)
	c[0].Do(alertRequest(c[0], "g", "here"), 200)
	needNotices(t, c[1], "here")
	c[1].Answer("MESSAGE", 480)
	c[0].Do(alertRequest(c[0], "g", ""), 200)
	awaitUndelivered(t, s, "g1 alert-cancellation answered 480")
	if deleted := s.CallHere(http.MethodDelete, "/api/v1/groups/g", ""); deleted.Status()/100 != 2 {
		t.Fatal(deleted)
	}
	awaitUndelivered(t, s, "g1 alert-cancellation answered 480")
	c[1].Answer("MESSAGE", 200)
	awaitUndelivered(t, s)
}
