package e2e

import (
	"context"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

func awaitReady(t *testing.T, status int, nodes ...*harness.Server) {
	t.Helper()
	for _, node := range nodes {
		probe := node.NewAgent(harness.UDP).NewClient("mcptt", "dispatcher", "probe")
		if !harness.Eventually(func() bool {
			return node.Call(http.MethodGet, "/readyz", "", "").Status() == status &&
				probe.Exchange(probe.Request("OPTIONS")).Status() == status
		}) {
			t.Fatalf("/readyz and OPTIONS never gave %d", status)
		}
	}
}

func TestSubscriptionOutlivesItsNodes(t *testing.T) {
	first, second := twoNodes(t)
	bob := loggedOnAt(first, harness.UDP, "bob")
	own := bob.Subscribe(bob.Watch(bob.User))
	own.Next()
	takeOver := func(fault func(), successor *harness.Server, group string) {
		t.Helper()
		began := time.Now()
		fault()
		bob.Use(successor)
		for bob.Exchange(bob.Affiliate("1", group)).Status() != 200 && time.Since(began) < harness.Timeout {
			t.Log("the lock is not yet free")
		}
		want := harness.State{bob.ID: {group}}
		for awaitState(own, want); !strings.Contains(own.Last.Get("Via"), successor.SIP.String()); {
			awaitState(own, want)
		}
		if took := time.Since(began); took > 10*time.Second {
			t.Errorf("the take-over took %s", took)
		}
	}

	// The node is paused while a NOTIFY is unanswered, so it would retransmit that NOTIFY when it resumes.
	bob.Answer("NOTIFY", 0)
	bob.Do(bob.Affiliate("0", fireSouth), 200)
	awaitState(own, harness.State{bob.ID: {fireSouth}})
	late := bob.Affiliate("late")
	var longPause <-chan time.Time
	takeOver(func() {
		first.Pause()
		longPause = time.After(3100 * time.Millisecond)
		bob.Answer("NOTIFY", 200)
		if err := bob.Write(late.String()); err != nil {
			t.Fatal(err)
		}
	}, second, fireNorth)
	<-longPause
	bob.ShowRetransmissions()
	first.Resume()
	first.AwaitLog(harness.Fields{"message": "this node lost its lease, and joins again"})
	bob.Await("503 for the PUBLISH that waited", func(m *harness.Message) bool {
		return m.Status() == 503 && m.CSeq() == late.CSeq()
	})
	awaitReady(t, http.StatusOK, first)
	bob.Use(first)
	bob.Do(bob.Affiliate("2", fireNorth, fireSouth), 200)
	// Any NOTIFY from the resumed node would have a lower CSeq.
	awaitState(own, harness.State{bob.ID: {fireNorth, fireSouth}})

	takeOver(second.Kill, first, fireSouth)
	second.Restart()
	takeOver(first.Stop, second, fireNorth)
}

func TestClusterLosesNothingUnderLoad(t *testing.T) {
	t.Parallel()
	database, standby, both := pgtest.StartWithStandby(t)
	nodes := harness.StartNodes(t, both, 2, harness.Options{Settings: quietDemo.Settings})
	publishers := startPublishers(nodes[0], 6)
	awaitUnavailable := func() { awaitReady(t, http.StatusServiceUnavailable, nodes...) }
	awaitPeerFailure := func(by *harness.Server) { // waits until this node logs another node's failure
		deaths := func() int { return strings.Count(by.Log(), `"alive":false`) }
		if before := deaths(); !harness.Eventually(func() bool { return deaths() > before }) {
			t.Fatal("the other node was never taken for dead")
		}
	}
	for _, fault := range []struct{ inject, repair func() }{
		{nodes[0].Kill, nodes[0].Restart},
		{func() { database.Stop(t) }, func() { awaitUnavailable(); database.Restart(t) }},
		{func() { database.Pause(t) }, func() { awaitUnavailable(); database.Resume(t) }},
		{nodes[1].Pause, func() { awaitPeerFailure(nodes[0]); nodes[1].Resume() }},
		{func() { database.Stop(t) }, func() { awaitUnavailable(); standby.Promote(t) }},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		var load sync.WaitGroup
		goal := publishers[0].acknowledged.Load() + 15
		for i, p := range publishers {
			p.Use(nodes[i%2])
			load.Go(func() { p.publishUntil(ctx) })
		}
		busy := harness.Eventually(func() bool { return publishers[0].acknowledged.Load() >= goal })
		fault.inject()
		cancel()
		if load.Wait(); !busy {
			t.Fatal("the load did not get going")
		}
		fault.repair()
		awaitReady(t, http.StatusOK, nodes...)
		for _, p := range publishers {
			p.checkSurvival(t)
		}
	}
}

func TestCallOutlivesTheDatabase(t *testing.T) {
	t.Parallel()
	database := pgtest.Start(t)
	nodes := harness.StartNodes(t, database.URL(), 2, quietDemo)
	alice, bob := loggedOnAt(nodes[0], harness.UDP, "alice"), loggedOnAt(nodes[1], harness.TCP, "bob")
	aliceCall, bobCall := joinCall(alice), joinCall(bob)

	database.Stop(t)
	awaitReady(t, http.StatusServiceUnavailable, nodes...)
	bob.Do(bob.Affiliate("1", fireSouth), 503)
	bob.Do(bobCall.Request("INFO"), 200)
	needInOrder(t, nodes[1].DynamicData(fireNorth).Get("Warning"), "110")
	time.Sleep(4 * time.Second) // every lease expires
	database.Restart(t)
	for _, node := range nodes {
		node.AwaitLog(harness.Fields{"message": "this node lost its lease, and joins again"})
	}
	awaitReady(t, http.StatusOK, nodes...)
	awaitCallOngoing(t, nodes[1], true)
	bobCall.SendRTP("still here")
	aliceCall.ExpectRTP("still here")
	bob.Do(bobCall.Request("BYE"), 200)
}

func TestWorkAtAPartnerMovesWithTheLeader(t *testing.T) {
	t.Parallel()
	partner := harness.Start(t, harness.Options{Domain: harness.PartnerDomain, Demo: true})
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, harness.Options{
		Demo: true, Settings: map[string]string{"partners": partner.AsPartner("")},
	})
	leader, other := nodes[0], nodes[1]
	partner.Set("partners", other.AsPartner(""))
	partner.Restart()
	s := populate(t, other, partner)
	s.join()

	// The new leader can learn that the partner ended the affiliation only through a subscription of its own.
	leader.Kill()
	partner.PutGroup(groupOfUsers(partnersGroup, patID))
	s.agree(false)
	partner.PutGroup(groupOfUsers(partnersGroup, patID, s.bob.User))
	s.join()
}
