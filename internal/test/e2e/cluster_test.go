package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

var fireNorth, fireSouth = harness.URI("fire-north"), harness.URI("fire-south")

// twoNodes marks the test as parallel and starts the demo on two nodes. The first node is the leader.
func twoNodes(t *testing.T) (first, second *harness.Server) {
	t.Parallel()
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, quietDemo)
	return nodes[0], nodes[1]
}

func loggedOnAt(node *harness.Server, transport harness.Transport, user string) *harness.Client {
	c := node.NewAgent(transport).NewClient("mcptt", user, "phone")
	c.LogOn()
	return c
}

func TestAnyNodeContinuesWhatAnotherBegan(t *testing.T) {
	first, second := twoNodes(t)
	bob := first.NewAgent(harness.UDP).NewClient("mcptt", "bob", "phone")
	register := bob.Register("")
	bob.Authenticate(register, bob.Do(register, 401))
	bob.Use(second)
	bob.Do(register, 200)

	// No node accepts a digest response that another node has accepted.
	replayer := first.NewAgent(harness.UDP).NewClient("mcptt", "bob", "stolen")
	bob.Do(bob.Authorise(""), 200)
	replay := replayer.Register("").Set("Authorization", register.Get("Authorization"))
	needInOrder(t, replayer.Do(replay, 401).Get("Warning"), "used before")

	own := bob.Subscribe(bob.Watch(bob.User))
	own.Next()
	etag := bob.Do(bob.Affiliate("1", fireNorth), 200).Get("SIP-ETag")
	awaitState(own, harness.State{bob.ID: {fireNorth}})
	bob.Use(first)
	conditional := bob.Affiliate("2", fireSouth).Set("SIP-If-Match", etag)
	etag = bob.Do(conditional, 200).Get("SIP-ETag")
	awaitState(own, harness.State{bob.ID: {fireSouth}})
	bob.Do(own.Refresh(), 200)
	bob.Await("the NOTIFY of a refresh", func(m *harness.Message) bool {
		return m.Method() == "NOTIFY" && m.CSeq() > own.Last.CSeq()
	})

	// A retransmission gets the original response, and not a 412 from the other node.
	bob.Use(second)
	time.Sleep(500 * time.Millisecond) // T1
	if again := bob.Do(conditional, 200).Get("SIP-ETag"); again != etag {
		t.Errorf("the retransmission got the entity-tag %s, and the original %s", again, etag)
	}

	bob.Use(first)
	bob.Do(own.Refresh().Set("Expires", "0"), 200)
	bob.Await("the last NOTIFY", func(m *harness.Message) bool {
		return strings.HasPrefix(m.Get("Subscription-State"), "terminated")
	})
	bob.Do(bob.Register("").Set("Expires", "0"), 200)
	bob.Use(second)
	bob.Do(bob.Affiliate("3", fireNorth), 401)
}

// joinCall enters the chat call of fire-north.
func joinCall(c *harness.Client) *harness.Call {
	call := c.NewCall()
	invite := call.Invite(call.Describe(true), c.Service.Info("", fireNorth, c.ID))
	call.Acknowledge(invite, c.Do(invite, 200))
	return call
}

func awaitCallOngoing(t *testing.T, node *harness.Server, ongoing bool) {
	t.Helper()
	awaitMention(t, node, fireNorth, "m=audio", ongoing)
}

func TestGroupHasOneCallWhichEndsWithItsNode(t *testing.T) {
	first, second := twoNodes(t)
	alice := loggedOnAt(first, harness.UDP, "alice")
	bob, carol := loggedOnAt(second, harness.TCP, "bob"), loggedOnAt(second, harness.UDP, "carol")
	aliceCall, bobCall, carolCall := joinCall(alice), joinCall(bob), joinCall(carol)
	bobCall.SendRTP("across")
	aliceCall.ExpectRTP("across")
	carolCall.ExpectRTP("across")
	awaitCallOngoing(t, second, true)
	bob.Do(bobCall.Request("BYE"), 200)

	first.Kill()
	awaitCallOngoing(t, second, false)
	carol.Do(carolCall.Request("BYE"), 481)
	bobCall, carolCall = joinCall(bob), joinCall(carol)
	bobCall.SendRTP("again")
	carolCall.ExpectRTP("again")
}

func startDispatcher(t *testing.T, first, second *harness.Server) (address string) {
	list := filepath.Join(t.TempDir(), "nodes")
	if err := os.WriteFile(list, fmt.Appendf(nil, "1 sip:%s\n1 sip:%s\n", first.SIP, second.SIP), 0o600); err != nil {
		t.Fatal(err)
	}
	return startKamailio(t, first, "-A", fmt.Sprintf("NODES=%q", list))
}

func TestClusterBehindADispatcherIsAPartner(t *testing.T) {
	t.Parallel()
	partner := harness.Start(t, harness.Options{Domain: harness.PartnerDomain, Demo: true})
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, harness.Options{Demo: true, Settings: map[string]string{
		"partners": partner.AsPartner(", addresses: [127.0.0.1/32, " + kamailioHost + "/32]"),
	}})
	partner.Set("partners", fmt.Sprintf(`[{domain: %s, sip: "sip:%s", xcap: %q}]`,
		harness.Domain, startDispatcher(t, nodes[0], nodes[1]), nodes[1].XCAP))
	partner.Restart()
	s := populate(t, nodes[1], partner)
	s.join()
	nodes[0].Kill()
	partner.PutGroup(groupOfUsers(partnersGroup, patID))
	s.agree(false)
}

func TestKamailioDispatchesToTwoNodes(t *testing.T) {
	first, second := twoNodes(t)
	proxy := startDispatcher(t, first, second)
	sipp := newSIPpScript(t, proxy, "CLIENT="+sippClient)
	sipp.pass("register") // the two REGISTERs go to different nodes
	needInOrder(t, sipp.pass("affiliate"), "<-- NOTIFY", "Via: SIP/2.0/UDP "+proxy)
	needSIPpIn(first, "fire-north", "alice")
	needSIPpIn(second, "fire-north", "alice")
	needInOrder(t, sipp.pass("emergency-call"), "<-- 200", "--> ACK", "--> BYE", "<-- 200")

	first.Kill()
	sipp.pass("deaffiliate")
	needSIPpIn(second, "fire-north")
}

func TestExportMovesASystemBetweenTheStores(t *testing.T) {
	t.Parallel()
	alone, back := harness.Start(t, quietDemo), harness.Start(t, harness.Options{})
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, harness.Options{Settings: quietDemo.Settings})
	bob := loggedOnAt(alone, harness.UDP, "bob")
	own := bob.Subscribe(bob.Watch(bob.User))
	bob.Do(bob.Affiliate("1", fireNorth), 200)
	awaitState(own, harness.State{bob.ID: {fireNorth}})
	move := func(to *harness.Server, from ...*harness.Server) {
		export := from[0].Call(http.MethodGet, "/api/v1/export", from[0].AdminToken(), "")
		for _, node := range from { // a handover would reserve CSeqs that the export does not have
			node.Kill()
		}
		reply := to.Call(http.MethodPost, "/api/v1/restore", to.AdminToken(), export.Body,
			harness.Header{Name: "Content-Type", Value: export.Get("Content-Type")})
		if reply.Status() != 200 {
			t.Fatalf("the restore got:\n%s", reply)
		}
	}

	move(nodes[0], alone)
	bob.Use(nodes[1])
	bob.Do(bob.Affiliate("2", fireSouth), 200)
	awaitState(own, harness.State{bob.ID: {fireSouth}})

	move(back, nodes...)
	bob.Use(back)
	back.AwaitAffiliated("mcptt", fireSouth, harness.State{bob.User: {bob.ID}})
	bob.Do(bob.Affiliate("3", fireNorth, fireSouth), 200)
	awaitState(own, harness.State{bob.ID: {fireNorth, fireSouth}})
}
