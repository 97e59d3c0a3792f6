package e2e

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

const (
	checkStep    = "POST *group-regroup-check*"
	notifyStep   = "POST *group-regroup-notification*"
	confirmStep  = "GET *" + jointGroup + " *"
	tearDownStep = "DELETE *"
)

func (s twoGMSs) form() *harness.Message {
	return s.home.Form(aliceAtHome, jointGroup, ownGroup, theirGroup)
}

// startForming requests a temporary group in the background. The channel yields the status, or 0 if no response comes.
func (s twoGMSs) startForming(constituents ...string) <-chan int {
	status, token := make(chan int, 1), s.home.Token(aliceAtHome)
	go func() {
		defer close(status)
		if response, err := s.home.TryForm(token, aliceAtHome, jointGroup, constituents...); err == nil {
			status <- response.Status()
		}
	}()
	return status
}

func (s twoGMSs) isRegrouped(server *harness.Server, group string) bool {
	return strings.Contains(xcapCall(s.T, server, 200, "GET", groupsByID+group, "", "").Body, jointGroup)
}

func (s twoGMSs) formed() bool { return readAs(s.home, aliceAtHome, jointGroup).Status() == 200 }

// agree waits until the temporary group exists and both constituents have its <on-network-regrouped> element, or until
// none of them does.
func (s twoGMSs) agree(formed bool) {
	s.Helper()
	var got [3]bool
	if !harness.Eventually(func() bool {
		got = [3]bool{s.formed(), s.isRegrouped(s.home, ownGroup), s.isRegrouped(s.partner, theirGroup)}
		return got == [3]bool{formed, formed, formed}
	}) {
		s.Fatalf("the temporary group, our <on-network-regrouped> and the partner's exist: %v; want %t", got, formed)
	}
}

func (s twoGMSs) tearDown() { s.home.Delete(groupsByID + jointGroup) }

func TestTemporaryGroupAcrossSystems(t *testing.T) {
	s := startTwoGMSs(t)
	s.partner.Delete(groupsByID + theirGroup)
	s.partner.PutGroup(document.GroupSpec{
		ID: theirGroup, Services: []service.ID{service.MCPTT}, Members: []document.MemberSpec{{ID: bobAtPartner}},
		Settings: policy.Settings{Priority: 201, ProtectMedia: true},
	})
	plain := xcapCall(t, s.partner, 200, "GET", groupsByID+theirGroup, "", "").Body
	bob := s.partner.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	bob.User, bob.Identity = bobAtPartner, bobAtPartner
	documents := bob.Subscribed("xcap-diff",
		bob.Do(subscribeToDocuments(bob, "xcap-diff", resourceList(groupsByID+jointGroup)), 200))

	etag := etagOf(needResponse(t, s.form(), 200))
	regrouped := needResponse(t, readAs(s.partner, bobAtPartner, theirGroup), 200,
		regroupedTag, jointGroup, ownGroup, ">201<", "security-lowered")
	temporary := needResponse(t, readAs(s.partner, bobAtPartner, jointGroup), 200, "icsi.mcptt", ">201<")
	if strings.Contains(temporary.Body, "icsi.mcvideo") || etagOf(temporary) != etag {
		t.Errorf("the temporary group is\n%s", temporary)
	}
	awaitReport(documents, `new-etag="`+etag)
	needResponse(t, readAs(s.partner, "sip:carol@"+harness.PartnerDomain, jointGroup), 403, "not a member")
	testenv.Validate(t, "xcap/group.xsd", []byte(regrouped.Body))
	testenv.Validate(t, "xcap/group.xsd", []byte(temporary.Body))
	posts := s.toPartner.matching("POST *")
	for _, seen := range posts {
		testenv.Validate(t, "xcap/group.xsd", []byte(seen.body))
		if strings.Contains(seen.line+seen.answer, "sip:bob") {
			t.Errorf("a member crossed in %s\n%s", seen.line, seen.answer)
		}
	}
	if len(posts) != 3 {
		t.Errorf("the partner got %d POSTs, want a read, a check and a notification", len(posts))
	}

	xcapCall(t, s.partner, 409, "DELETE", groupsByID+theirGroup, "", "")
	appendToGroup(t, s.partner, 409, theirGroup, noPartners)
	appendToGroup(t, s.home, 409, ownGroup, noPartners)
	appendToGroup(t, s.home, 409, jointGroup, noPartners)
	theirAlice, theirID := "sip:alice@"+harness.PartnerDomain, "sip:t@"+harness.PartnerDomain
	needResponse(t, s.partner.Form(theirAlice, theirID, theirGroup, theirOther), 403, "already regrouped")
	needResponse(t, s.home.Form(aliceAtHome, harness.URI("t"), harness.URI("fire-south"), theirGroup),
		403, "already regrouped")
	appendToGroup(t, s.home, 200, jointGroup, `<owner xmlns="`+document.GroupInfoNS+`">Night shift</owner>`)
	etag = etagOf(readAs(s.home, aliceAtHome, jointGroup))
	awaitReport(documents, `new-etag="`+etag)

	s.tearDown()
	awaitReport(documents, `previous-etag="`+etag+`"/>`)
	if got := xcapCall(t, s.partner, 200, "GET", groupsByID+theirGroup, "", "").Body; got != plain {
		t.Errorf("the tear-down left\n%s", got)
	}
}

func TestRefusalUndoesARegroupAcrossSystems(t *testing.T) {
	s := startTwoGMSs(t)
	needResponse(t, s.home.Form(aliceAtHome, jointGroup, ownGroup, "sip:none@"+harness.PartnerDomain),
		403, "answered 404")

	// One of the partner's groups stops permitting us between its check and its notification.
	held := s.toPartner.hold("POST *"+theirOther+"/~~*group-regroup-notification*", false)
	status := s.startForming(ownGroup, theirGroup, theirOther)
	held.await(t)
	xcapCall(t, s.home, 409, "DELETE", groupsByID+ownGroup, "", "")
	needResponse(t, s.home.Form(aliceAtHome, harness.URI("t"), ownGroup, harness.URI("fire-south")),
		403, "being formed")
	appendToGroup(t, s.partner, 200, theirOther, noPartners)
	close(held.released)
	if got := <-status; got != 403 {
		t.Fatalf("the regroup got %d", got)
	}
	s.agree(false)
	needResponse(t, s.home.Form(aliceAtHome, jointGroup, ownGroup, theirOther), 403, "does not permit the partner")

	// The MC service server regroups our own group after the partner has agreed.
	alice := s.home.NewAgent(harness.TCP).NewClient("mcptt", "alice", "radio")
	alice.LogOn()
	other := harness.Regroup{
		Action: "create", ID: harness.URI("incident"), Template: harness.URI("template"),
		Groups: []string{ownGroup, harness.URI("fire-south")},
	}
	held = s.toPartner.hold(notifyStep, true)
	status = s.startForming(ownGroup, theirGroup)
	held.await(t)
	alice.Do(alice.Regroup(other), 200)
	close(held.released)
	if got := <-status; got != 403 {
		t.Fatalf("the regroup got %d", got)
	}
	s.agree(false)
	other.Action = "remove"
	alice.Do(alice.Regroup(other), 200)

	s.configure(s.partner, ", regroup: false")
	needResponse(t, s.form(), 403, "answered 403", "regroup is off")
	s.configure(s.home, ", regroup: false")
	needResponse(t, s.form(), 403, "those of the partner partner.example")
}

func TestLateRequestsBetweenGMSsChangeNothing(t *testing.T) {
	s := startTwoGMSs(t)
	held := s.toPartner.hold(notifyStep, false)
	needResponse(t, s.form(), 504)
	if !harness.Eventually(func() bool { return len(s.toPartner.matching(tearDownStep)) > 0 }) {
		t.Fatal("no tear-down followed the timeout")
	}
	close(held.released)
	if <-held.done; s.isRegrouped(s.partner, theirGroup) {
		t.Fatal("a notification that came after its tear-down left the group regrouped")
	}

	needResponse(t, s.form(), 200)
	held = s.toPartner.hold(tearDownStep, false)
	s.tearDown()
	held.await(t)
	s.home.Restart()
	s.agree(false)
	needResponse(t, s.form(), 200)
	close(held.released)
	if <-held.done; !s.isRegrouped(s.partner, theirGroup) {
		t.Fatal("an old tear-down undid a new regroup")
	}

	s.home.Kill()
	xcapCall(t, s.partner, 200, "DELETE", regroupedURI(theirGroup), "", "")
	if s.isRegrouped(s.partner, theirGroup) {
		t.Fatal("the admin cannot free a group from a dead partner")
	}
}

// regroupedURI selects a group's <on-network-regrouped> element. It leaves the prefix unbound, as some servers do.
func regroupedURI(group string) string {
	return groupsByID + group + "/~~/group/list-service/mcpttgi:on-network-regrouped" +
		"%5B@temporary-MCPTT-group-ID=%22" + jointGroup + "%22%5D"
}

// The test plays a forming GMS that knows only the standard, and never stores the group.
func TestRegroupByAnotherVendorsGMSEndsWithoutItsGroup(t *testing.T) {
	s := startTwoGMSs(t)
	send := func(sender, operation, requestor string) *harness.Message {
		body := fmt.Sprintf(`<document xmlns="urn:3gpp:ns:mcpttGMOP:1.0"><request><%[1]s><on-network-regrouped
			xmlns="%s" temporary-MCPTT-group-ID=%q
			temporary-MCPTT-group-requestor=%q><constituent-MCPTT-group-IDs>
			<constituent-MCPTT-group-ID>%s</constituent-MCPTT-group-ID>
			<constituent-MCPTT-group-ID>%s</constituent-MCPTT-group-ID></constituent-MCPTT-group-IDs>
			</on-network-regrouped></%[1]s></request></document>`,
			"group-regroup-"+operation, document.GroupInfoNS, jointGroup, requestor, ownGroup, theirGroup)
		return s.partner.Call("POST", "/xcap-root/"+regroupedURI(theirGroup), "", body, asserting(sender),
			harness.Header{Name: "Content-Type", Value: gmopType})
	}
	needResponse(t, send(bobAtHome, "notification", aliceAtHome), 403, "only the GMS")
	needResponse(t, send(homeGMS, "notification", bobAtPartner), 403, "only for users of its own domain")
	if needResponse(t, send(homeGMS, "check", aliceAtHome), 200); s.isRegrouped(s.partner, theirGroup) {
		t.Fatal("a check left the group regrouped")
	}
	needResponse(t, send(homeGMS, "notification", aliceAtHome), 200)
	first := needResponse(t, readAs(s.partner, bobAtPartner, theirGroup), 200, regroupedTag)
	needResponse(t, send(homeGMS, "notification", aliceAtHome), 200)
	needResponse(t, readAs(s.partner, bobAtPartner, theirGroup,
		harness.Header{Name: "If-None-Match", Value: first.Get("ETag")}), 304)
	s.agree(false)
}

// regroupStep is a request between the GMSs, or its response.
type regroupStep struct {
	pattern  string
	answered bool
}

func TestGMSsAgreeAfterAFaultAtEachStep(t *testing.T) {
	t.Parallel()
	steps := []regroupStep{
		{checkStep, false}, {notifyStep, false}, {confirmStep, true}, {notifyStep, true},
		{tearDownStep, false}, {tearDownStep, true},
	}
	for _, name := range []string{"kill forming", "kill owning", "pause forming", "pause owning"} {
		t.Run(name, func(t *testing.T) {
			s := startTwoGMSs(t)
			victim := s.partner
			if strings.HasSuffix(name, "forming") {
				victim = s.home
			}
			stop, resume := victim.Kill, victim.Restart
			if strings.HasPrefix(name, "pause") {
				stop, resume = victim.Pause, victim.Resume
			}
			for _, step := range steps {
				t.Logf("at %+v", step)
				s.interrupt(step, victim, stop, resume)
			}
			needResponse(t, s.form(), 200)
			s.agree(true)
		})
	}
}

func (s twoGMSs) interrupt(step regroupStep, victim *harness.Server, stop, resume func()) {
	relay := s.toPartner
	if step.pattern == confirmStep {
		relay = s.toHome
	}
	if step.pattern == tearDownStep {
		needResponse(s.T, s.form(), 200)
	}
	held, answer := relay.hold(step.pattern, step.answered), func() int { return 0 }
	if step.pattern == tearDownStep {
		s.tearDown()
	} else {
		status := s.startForming(ownGroup, theirGroup)
		answer = func() int { return <-status }
	}
	held.await(s.T)
	stop()
	close(held.released)
	if victim == s.home {
		<-held.done
		resume()
	}
	formed := answer() == 200
	if victim != s.home {
		needResponse(s.T, readAs(s.home, bobAtHome, ownGroup), 200)
		resume()
		<-held.done
	}
	if s.agree(formed); formed {
		s.tearDown()
		s.agree(false)
	}
}
