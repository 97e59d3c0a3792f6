package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"mcxd/internal/demo"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// roles is the demo on two processes, with Bob affiliated to fire-north.
type roles struct {
	*harness.Server
	t   *testing.T
	bob *harness.Client
}

func startRoles(t *testing.T) roles {
	t.Parallel()
	options := harness.Options{
		Demo: true, Split: true, Settings: map[string]string{"location.report_interval": "0"},
	}
	s := roles{Server: harness.Start(t, options), t: t}
	s.bob = s.logOn("bob")
	s.join(200, "fire-north")
	s.gmsSees("fire-north", s.bob)
	return s
}

func (s roles) client(name string) *harness.Client {
	return s.NewAgent(harness.UDP).NewClient(harness.Services[0], name, "phone")
}

func (s roles) logOn(name string) *harness.Client {
	c := s.client(name)
	c.LogOn()
	return c
}

func (s roles) join(status int, names ...string) *harness.Message {
	s.t.Helper()
	for i := range names {
		names[i] = harness.URI(names[i])
	}
	return s.bob.Do(s.bob.Affiliate(harness.Unique(), names...), status)
}

func (s roles) gmsSees(group string, clients ...*harness.Client) {
	s.t.Helper()
	state := harness.State{}
	for _, c := range clients {
		state[c.User] = []string{c.ID}
	}
	s.AwaitAffiliated(harness.Services[0], harness.URI(group), state)
}

// bobIsIn checks Bob's affiliations at the MC service server, and not at the GMS.
func (s roles) bobIsIn(names ...string) {
	s.t.Helper()
	own, want := s.bob.Subscribe(s.bob.Watch(s.bob.User).Set("Expires", "0")), harness.State{}
	for _, name := range names {
		want[s.bob.ID] = append(want[s.bob.ID], harness.URI(name))
	}
	if own.Next(); !own.Presence().State.Equal(want) {
		s.t.Fatalf("Bob has %s, want %s", own.Presence().State, want)
	}
}

func groupWithUsers(name string, members ...string) document.GroupSpec {
	g := document.GroupSpec{ID: ident.Group(harness.URI(name)), Services: service.All[:]}
	for _, member := range members {
		g.Members = append(g.Members, document.MemberSpec{ID: ident.User(harness.URI(member))})
	}
	return g
}

func TestRolesOutlastAnOutageOfTheGMS(t *testing.T) {
	s := startRoles(t)
	s.GMS.Kill()
	s.Restart()
	s.bobIsIn("fire-north")
	s.bob.LogOn() // the server verifies the token with its stored key
	s.join(200, "fire-north", "fire-south")
	refusal := s.join(503, "fire-north", "police")
	if !strings.Contains(refusal.Get("Warning"), "114 unable to retrieve group document") ||
		refusal.Get("Retry-After") != "" {
		t.Errorf("an unknown group got:\n%s", refusal)
	}
	carol := s.client("carol")
	carol.Do(carol.Register(s.Token(carol.User)), 503)
	s.bobIsIn("fire-north", "fire-south")

	s.GMS.Restart()
	s.gmsSees("fire-south", s.bob)
	carol.LogOn()
}

func TestRolesWorkOverMutualTLS(t *testing.T) {
	s, authority := startRoles(t), testenv.NewAuthority(t)
	var roots []string
	for _, process := range s.Processes() {
		settings, root := mutualTLS(t, authority, harness.Domain)
		for key, value := range settings {
			process.Set(key, value)
		}
		process.Restart()
		roots = append(roots, root)
	}
	s.GMS.Set("mcserver", fmt.Sprintf(`"sips:%s"`, s.SIPS))
	s.Set("gms", fmt.Sprintf(`"sips:%s,%s"`, s.GMS.SIPS, roots[0]))
	s.GMS.Restart()
	s.Restart()

	carol := s.logOn("carol")
	carol.Do(carol.Affiliate("1", harness.URI("fire-north")), 200)
	s.gmsSees("fire-north", s.bob, carol)
	s.Delete(northByID)
	s.bobIsIn()
	needResponse(t, s.GMS.Call("GET", "/xcap-root/"+northByID, "", "", asserting(harness.URI("mcptt"))),
		403, "client certificate")
}

func TestRolesCatchUpWithWhatChangedMeanwhile(t *testing.T) {
	s := startRoles(t)
	s.PutGroup(groupWithUsers("police", "bob"))
	s.join(200, "fire-north", "fire-south", "police")
	s.Kill()
	s.GMS.Delete(document.GroupAUID + "/global/byGroupID/" + harness.URI("fire-south"))
	s.GMS.PutGroup(groupWithUsers("police", "carol"))
	s.GMS.Kill()
	s.Restart() // the server starts first
	s.bobIsIn("fire-north", "fire-south", "police")
	s.GMS.Restart()
	s.AwaitCopies()
	s.bobIsIn("fire-north")
	s.gmsSees("fire-north", s.bob)
	s.gmsSees("police")
}

func TestRolesSeeANewDocumentAtOnce(t *testing.T) {
	s := startRoles(t)
	dave := s.client("dave")
	dave.Do(dave.Register(s.Token(dave.User)), 403)
	s.join(200, "police")
	// Write directly to the GMS, without waiting for the server's cache. Only the GMS knows this profile's name.
	profile := document.ProfileSpec{Profile: policy.Profile{User: ident.User(dave.User), Index: 7}}
	s.GMS.PutProfile(profile, service.MCPTT)
	dave.LogOn()
	s.GMS.PutGroup(groupWithUsers("police", "bob"))
	s.join(200, "police")
	s.bobIsIn("police")
}

func TestRolesLetTheGMSWinACrossingOfRegroups(t *testing.T) {
	s := startRoles(t)
	alice, constituents := s.logOn("alice"), []string{harness.URI("fire-north"), harness.URI("fire-south")}
	notice := func(action string) {
		t.Helper()
		s.bob.Await("notice to "+action, func(m *harness.Message) bool {
			return strings.Contains(m.Body, ">"+action+"<") && strings.Contains(m.Body, harness.URI("theirs"))
		})
	}
	// The server and the GMS each form a regroup while the other is unreachable.
	s.GMS.Kill()
	alice.Do(alice.Regroup(harness.Regroup{
		Action: "create", ID: harness.URI("theirs"), Template: harness.URI("template"), Groups: constituents,
	}), 200)
	notice("create")
	s.Pause()
	s.GMS.Restart()
	if reply := s.GMS.Form(alice.User, harness.URI("joint"), constituents...); reply.Status() != http.StatusOK {
		t.Fatalf("the temporary group got:\n%s", reply)
	}
	s.Resume()

	notice("remove")
	s.AwaitLog(harness.Fields{"message": "regroup removed", "group": harness.URI("theirs"), "rule": "regroups-crossed"})
	s.bobIsIn("fire-north", "joint")
	s.gmsSees("joint", s.bob)
}

// counted matches the GMS's counts of HTTP requests and SUBSCRIBEs.
var counted = regexp.MustCompile(`(?m)^mcxd_(?:http_requests_total|sip_requests_total\{method="SUBSCRIBE").* (\d+)$`)

func TestRolesDoNotPoll(t *testing.T) {
	s := startRoles(t)
	before, scrapes, rested := 0, 0, time.Now()
	// The counts must stay unchanged for longer than the longest back-off.
	if !harness.Eventually(func() bool {
		s.join(200, "fire-north")
		total := -scrapes
		metrics := s.GMS.Call(http.MethodGet, "/metrics", s.AdminToken(), "").Body
		for _, m := range counted.FindAllStringSubmatch(metrics, -1) {
			n, _ := strconv.Atoi(m[1])
			total += n
		}
		if scrapes++; total != before {
			before, rested = total, time.Now()
		}
		time.Sleep(250 * time.Millisecond)
		return time.Since(rested) > 5500*time.Millisecond
	}) || before <= 0 {
		t.Fatalf("the GMS's requests do not come to rest: there have been %d", before)
	}
}

func TestRolesPointToTheGMS(t *testing.T) {
	s := startRoles(t)
	gms := s.GMS
	s.GMS = nil // so that requests go to the server itself
	reply := s.Call(http.MethodGet, "/xcap-root/"+demo.Documents(harness.Domain)[0].Path, "", "")
	if reply.Status() != 421 || !strings.Contains(reply.Body, gms.XCAP) {
		t.Errorf("XCAP got:\n%s", reply)
	}
	reply = s.bob.Do(s.bob.Watch("").Set("Event", "xcap-diff").Set("Accept", ""), 404)
	if !strings.Contains(reply.Get("Warning"), gms.SIP.String()) {
		t.Errorf("xcap-diff got:\n%s", reply)
	}
	reply = s.Call(http.MethodGet, "/api/v1/copies", gms.Token(s.bob.User), "")
	if reply.Status() != http.StatusForbidden {
		t.Errorf("a user's request for the copies got:\n%s", reply)
	}
}
