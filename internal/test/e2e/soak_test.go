package e2e

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

var soakTime = flag.Duration("soak", 0,
	"how long the soak lasts, such as 10m; it also makes tests wait for the server's time-outs")

const (
	cycleInterval = 100 * time.Millisecond
	// transactionLife is longer than RFC 3261's timers F and J plus the sweep that follows them.
	transactionLife = 45 * time.Second
	// heapNoise is less than the soak's second half would leak at 100 bytes a cycle.
	heapNoise      = 256 << 10
	goroutineNoise = 2
)

// TestSoak keeps creating, using and deleting new users and groups. The server must free all their resources, so a long
// run must end with no more heap than it had halfway.
func TestSoak(t *testing.T) {
	t.Parallel()
	s := startSoak(t)
	first := s.half()
	second := s.half()
	if !harness.Eventually(func() bool { // a closed connection's goroutines may not have ended yet
		second.goroutines = min(second.goroutines, s.goroutines())
		return second.goroutines <= first.goroutines+goroutineNoise
	}) {
		t.Errorf("the goroutines grew from %d to %d:\n%s",
			first.goroutines, second.goroutines, s.profile("goroutine?debug=1"))
	}
	if *soakTime > 0 && second.heap > first.heap+heapNoise {
		t.Errorf("the live heap grew from %d to %d bytes: -artifacts keeps its profiles", first.heap, second.heap)
	}
}

type soak struct {
	*harness.Server
	t        *testing.T
	profiles string // the URL
	agents   []*harness.Agent
	silent   *harness.Agent
	token    string
	cycles   int
}

func startSoak(t *testing.T) *soak {
	server := harness.Start(t, harness.Options{Demo: true, TLS: true, Settings: map[string]string{
		"trust": "127.0.0.1", "pprof.listen": `"127.0.0.1:0"`, "trace.size": "1 MiB",
	}})
	s := &soak{Server: server, t: t, silent: server.NewAgent(harness.UDP), token: server.Token(harness.URI("carol"))}
	s.profiles = server.AwaitLog(harness.Fields{"message": "serving profiles"})["url"]
	for _, transport := range []harness.Transport{harness.UDP, harness.TCP, harness.TLS, harness.UDPAndTCP} {
		s.agents = append(s.agents, server.NewAgent(transport))
	}
	if s.silent.Answer("NOTIFY", 481); *soakTime > 0 {
		s.silent.Answer("NOTIFY", 0)
	}
	return s
}

// footprint is the resources that an idle server holds.
type footprint struct{ goroutines, heap int }

// half runs cycles for half of the time, and measures once their transactions have ended.
func (s *soak) half() (held footprint) {
	pace, end := time.NewTicker(cycleInterval), time.Now().Add(*soakTime/2)
	defer pace.Stop()
	for least := s.cycles + len(s.agents); s.cycles < least || time.Now().Before(end); <-pace.C {
		s.cycle()
	}
	if *soakTime > 0 {
		time.Sleep(transactionLife)
	}
	var metrics string
	gauges := regexp.MustCompile(`(?m)^mcxd_sip_(bindings|subscriptions|notify_backlog|requests_waiting) 0$`)
	if !harness.Eventually(func() bool {
		for _, a := range s.agents {
			a.HangUp()
		}
		metrics = s.Call("GET", "/metrics", "", "").Body
		// The server keeps a connection that it has opened to an agent's Contact.
		return len(gauges.FindAllString(metrics, -1)) == 4 && numberAfter(metrics, connectionGauge) < len(s.agents)
	}) {
		s.t.Fatalf("everyone has left, but the server has:\n%s",
			regexp.MustCompile(`(?m)^mcxd_sip_\w+ .*\n`).FindAllString(metrics, -1))
	}
	held = s.measure()
	s.t.Logf("after %d cycles: %+v", s.cycles, held)
	return held
}

const connectionGauge = "\nmcxd_sip_connections "

// goroutines leaves out the reader of each SIP connection.
func (s *soak) goroutines() int {
	return numberAfter(s.profile("goroutine?debug=1"), "total ") -
		numberAfter(s.Call("GET", "/metrics", "", "").Body, connectionGauge)
}

// measure returns the lowest of a few readings, because a timer may be running during one.
func (s *soak) measure() footprint {
	least := footprint{1 << 30, 1 << 30}
	for range 3 { // a sync.Pool is empty after two collections
		least.heap = min(least.heap, heapBesideMemTables(s.profile("heap?gc=1&debug=1")))
		least.goroutines = min(least.goroutines, s.goroutines())
	}
	if least.heap <= 0 || least.goroutines <= 0 {
		s.t.Fatalf("the profiles were read as %+v", least)
	}
	file := filepath.Join(s.t.ArtifactDir(), fmt.Sprint("heap-", s.cycles, ".pprof"))
	if err := os.WriteFile(file, []byte(s.profile("heap")), 0o600); err != nil {
		s.t.Fatal(err)
	}
	return least
}

// heapBesideMemTables returns the live heap without Pebble's memtables, which double in size up to their limit. Without
// cgo they are on the heap, and large enough to be in every profile.
func heapBesideMemTables(profile string) int {
	live := numberAfter(profile, "# HeapAlloc = ")
	for record := range strings.SplitSeq(profile[strings.IndexByte(profile, '\n'):], "\n\n") {
		if strings.Contains(record, "/internal/manual.New") {
			live -= numberAfter(record, ": ")
		}
	}
	return live
}

func numberAfter(text, label string) int {
	_, rest, _ := strings.Cut(text, label)
	number, _ := strconv.Atoi(rest[:len(rest)-len(strings.TrimLeft(rest, "0123456789"))])
	return number
}

func (s *soak) profile(name string) string {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(s.profiles + name)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		s.t.Fatal(err)
	}
	return string(text)
}

func asserted(a *harness.Agent, svc harness.Service, name string) *harness.Client {
	c := a.NewClient(svc, name, "phone")
	c.Asserted = true
	return c
}

// openGroup lets each of its members do everything.
func openGroup(id string, members ...*harness.Client) document.GroupSpec {
	group := document.GroupSpec{ID: ident.Group(id), Services: service.All[:], Rules: []document.RuleSpec{{
		Actions: policy.GetMemberList | policy.GetAffiliationList | policy.InitiateCall | policy.JoinCall,
	}}}
	for _, c := range members {
		group.Members = append(group.Members, document.MemberSpec{ID: ident.User(c.User)})
	}
	return group
}

func profileOf(c *harness.Client) document.ProfileSpec {
	return document.ProfileSpec{Profile: policy.Profile{User: ident.User(c.User), Rights: policy.AllRights}}
}

// cycle creates, uses and deletes one user and one group. It requests no node and no patch of that group, because those
// caches would take an hour to fill, and would then vary by 32 MiB.
func (s *soak) cycle() {
	s.cycles++
	agent, svc, name := s.agents[s.cycles%len(s.agents)], s.cycles%service.Count, fmt.Sprint("visitor", s.cycles)
	c, id := asserted(agent, harness.Services[svc], name), harness.URI("for-"+name)
	group, profile := openGroup(id, c), profileOf(c)
	s.PutProfile(profile, service.All[svc])
	s.PutGroup(group)
	c.Do(c.Register(""), 200)
	watches := []*harness.Subscription{
		c.Subscribe(c.Watch(c.User)), c.Subscribe(c.Watch(id)),
		c.Subscribed("xcap-diff", c.Do(subscribeToDocuments(c, "xcap-diff", resourceList(byID(id))), 200)),
	}
	silent := asserted(s.silent, c.Service, name)
	silent.Do(silent.Watch(id), 200)
	c.Do(c.Affiliate("1", id, harness.URI("no-"+name)), 200)
	c.Do(c.Request("MESSAGE", c.Service.Report(48, 11)), 200)
	group.Name = name
	s.PutGroup(group)
	xcapCall(s.t, s.Server, 200, "GET", byID(id), "", "")
	xcapCall(s.t, s.Server, 200, "GET", northByID+"/~~/group/list-service/display-name", "", "")
	s.sendBadRequests(c, name)
	for _, watch := range watches[:1+s.cycles%len(watches)] {
		c.Do(watch.Refresh(), 200)
	}
	for _, watch := range watches {
		c.Do(watch.Refresh().Set("Expires", "0"), 200)
		for !watch.Ended() {
			watch.Next()
		}
	}
	c.Do(c.Register("").Set("Expires", "0"), 200)
	s.Delete(harness.GroupPath(group.ID))
	s.Delete(profile.Path(service.All[svc]))
	carol := asserted(agent, c.Service, "carol")
	carol.Do(carol.Register(s.token), 200)
	carol.Do(carol.Register("").Set("Expires", "0"), 200)
	agent.HangUp()
	agent.Discard()
	s.silent.Discard()
}

func (s *soak) sendBadRequests(c *harness.Client, name string) {
	c.Do(c.Register("junk-"+name), 403)
	malformed := harness.Part{Type: "application/pidf+xml", Body: "<" + name}
	c.Do(c.Publish("presence", c.Service.Info("", c.User, c.ID), malformed), 400)
	c.Do(c.Watch(c.User).Set("Event", name), 489)
	xcapCall(s.t, s.Server, 404, "GET", byID(harness.URI("no-"+name)), "", "")
	xcapCall(s.t, s.Server, 409, "PUT", harness.GroupPath(ident.Group(harness.URI("no-"+name))),
		harness.GroupType, "<"+name)
	reply := s.Call("GET", "/api/v1/groups", "junk-"+name, "",
		harness.Header{Name: "Connection", Value: "close"})
	if reply.Status()/100 != 4 {
		s.t.Fatalf("a bad token got:\n%s", reply)
	}
}

func byID(group string) string { return document.GroupAUID + "/global/byGroupID/" + group }
