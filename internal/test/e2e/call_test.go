package e2e

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

func TestSIPpMakesAnEmergencyCall(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		state := func() string {
			return s.Call("GET", "/api/v1/groups/"+harness.URI("fire-north")+"/dynamic-data", s.AdminToken(), "").Body
		}
		sipp.fail("emergency-call alice template", "the server answered 403 *167 call is not allowed*")
		needInOrder(t, sipp.pass("emergency-call bob"), "--> INVITE", "<-- 200", "--> ACK",
			"--> INVITE", "<-- 403", "--> ACK", "--> BYE", "<-- 200")
		needSIPpIn(s, "fire-north", "bob")
		needInOrder(t, state(), `"emergency":{"state":"emergency","modified_by":"sip:bob@mcx.example"}`)

		needInOrder(t, sipp.pass("emergency-call"), "--> INVITE", "<-- 200", "--> INVITE", "<-- 200", "--> BYE")
		needInOrder(t, state(), `"emergency":{"modified_by":"sip:alice@mcx.example"}`)
	})
}

// startWithGroup starts a server with the group, and returns a client for each member.
func startWithGroup(t *testing.T, group document.GroupSpec, members int) (*harness.Server, []*harness.Client) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Settings: map[string]string{"trust": "127.0.0.1"}})
	group.ID, group.Services = ident.Group(callGroup), service.All[:]
	group.Rules = []document.RuleSpec{{Actions: policy.InitiateCall | policy.JoinCall}}
	clients := make([]*harness.Client, members)
	for i := range clients {
		transport := []harness.Transport{harness.UDP, harness.TCP}[i%2]
		clients[i] = s.NewAgent(transport).NewClient("mcptt", fmt.Sprint("user", i), "phone")
		clients[i].Asserted = true
		group.Members = append(group.Members, document.MemberSpec{ID: ident.User(clients[i].User)})
		s.PutProfile(document.ProfileSpec{Profile: policy.Profile{User: ident.User(clients[i].User)}}, service.MCPTT)
	}
	s.PutGroup(group)
	return s, clients
}

var callGroup = harness.URI("callers")

func TestLargePrearrangedCallReachesEveryone(t *testing.T) {
	s, clients := startWithGroup(t, document.GroupSpec{Settings: policy.Settings{Prearranged: true}}, 100)
	for _, c := range clients {
		c.Do(c.Affiliate("1", callGroup), 200)
	}
	method := func(name string) func(*harness.Message) bool {
		return func(m *harness.Message) bool { return m.Method() == name }
	}
	caller, speaker := clients[0], clients[0].NewCall()
	invite := speaker.Invite(speaker.Describe(true), caller.Service.Info("", callGroup, caller.ID))
	if err := caller.Write(invite.String()); err != nil {
		t.Fatal(err)
	}
	var listeners []*harness.Call
	for _, c := range clients[1:] {
		call := c.NewCall()
		call.Respond(c.Await("INVITE", method("INVITE")), 200)
		c.Do(call.Request("INFO"), 200) // by then the server has read the answer
		listeners = append(listeners, call)
	}
	speaker.Acknowledge(invite, caller.Await("200", func(m *harness.Message) bool { return m.Status() == 200 }))
	speaker.SendRTP("all of you")
	for _, call := range listeners {
		call.ExpectRTP("all of you")
	}
	s.Stop()
	for _, c := range clients {
		c.Await("BYE", method("BYE"))
	}
}

// Callers who call a group at the same time share one call, which admits exactly its maximum of participants.
func TestRacingCallersShareOneCallWithinItsLimit(t *testing.T) {
	const callers, limit = 24, 7
	s, clients := startWithGroup(t, document.GroupSpec{Calls: policy.CallSettings{MaxParticipants: limit}}, callers)
	calls := make([]*harness.Call, callers)
	invites, responses := make([]*harness.Message, callers), make([]*harness.Message, callers)
	for i, c := range clients {
		calls[i] = c.NewCall()
		invites[i] = calls[i].Invite(calls[i].Describe(true), c.Service.Info("", callGroup, c.ID))
	}
	var racing sync.WaitGroup
	for i, c := range clients {
		racing.Go(func() { responses[i], _ = c.Try(context.Background(), invites[i]) })
	}
	racing.Wait()

	var admitted []*harness.Call
	affiliated := harness.State{}
	for i, response := range responses {
		switch {
		case response != nil && response.Status() == 200:
			calls[i].Acknowledge(invites[i], response)
			admitted, affiliated[clients[i].User] = append(admitted, calls[i]), []string{clients[i].ID}
		case response == nil || !strings.Contains(response.Get("Warning"), "122 too many"):
			t.Fatalf("caller %d got:\n%s", i, response)
		}
	}
	if len(admitted) != limit {
		t.Fatalf("%d callers were admitted, want %d", len(admitted), limit)
	}
	s.AwaitAffiliated("mcptt", callGroup, affiliated)
	admitted[0].SendRTP("all of us")
	for _, call := range admitted[1:] {
		call.ExpectRTP("all of us")
	}
}
