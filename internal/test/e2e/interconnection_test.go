package e2e

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// The partner owns the group "joint". Its members are Bob, of the home system, and Pat, of the partner.
var (
	partnersGroup = harness.URI("joint@" + harness.PartnerDomain)
	homeGroup     = harness.URI("fire-north")
	patID         = harness.URI("pat@" + harness.PartnerDomain)
)

type twoSystems struct {
	t               *testing.T
	home, partner   *harness.Server
	alice, bob, pat *harness.Client
}

func groupOfUsers(id string, users ...string) document.GroupSpec {
	spec := document.GroupSpec{
		ID: ident.Group(id), Services: service.All[:], Rules: []document.RuleSpec{{Actions: policy.GetAffiliationList}},
	}
	for _, user := range users {
		spec.Members = append(spec.Members, document.MemberSpec{ID: ident.User(user)})
	}
	return spec
}

func profileWith(user string, rights policy.Right, groups ...string) document.ProfileSpec {
	spec := document.ProfileSpec{Profile: policy.Profile{User: ident.User(user), Rights: rights, N2: 2}}
	for _, group := range groups {
		spec.Groups = append(spec.Groups, ident.Group(group))
	}
	return spec
}

func radioOf(server *harness.Server, name string) *harness.Client {
	c := server.NewAgent(harness.UDPAndTCP).NewClient("mcptt", name, "radio")
	c.LogOn()
	return c
}

func populate(t *testing.T, home, partner *harness.Server) *twoSystems {
	partner.PutGroup(groupOfUsers(partnersGroup, harness.URI("bob"), patID))
	partner.PutProfile(profileWith(patID, 0), service.MCPTT)
	closed := harness.URI("closed@" + harness.PartnerDomain)
	home.PutProfile(profileWith(harness.URI("bob"), 0, partnersGroup, closed), service.MCPTT)
	return &twoSystems{
		t, home, partner, radioOf(home, "alice"), radioOf(home, "bob"), radioOf(partner, "pat@"+harness.PartnerDomain),
	}
}

func startTwoSystems(t *testing.T, keys string) *twoSystems {
	home, partner := harness.StartPartners(t, harness.Options{Demo: true}, keys)
	return populate(t, home, partner)
}

// awaitGroups waits until a client's own server shows exactly these groups.
func awaitGroups(t *testing.T, c *harness.Client, want ...string) {
	t.Helper()
	watch := c.Subscribe(c.Watch(c.User))
	awaitState(watch, harness.State{c.ID: want})
	c.Do(watch.Refresh().Set("Expires", "0"), 200)
}

func awaitState(watch *harness.Subscription, want harness.State) {
	for watch.Next(); !watch.Presence().State.Equal(want); {
		watch.Next()
	}
}

// agree waits until both systems show Bob in the joint group, or neither does.
func (s *twoSystems) agree(affiliated bool) {
	s.t.Helper()
	groups, atOwner := []string{}, harness.State{}
	if affiliated {
		groups, atOwner = []string{partnersGroup}, harness.State{s.bob.User: {s.bob.ID}}
	}
	awaitGroups(s.t, s.bob, groups...)
	s.partner.AwaitAffiliated("mcptt", partnersGroup, atOwner)
}

func (s *twoSystems) join() {
	s.t.Helper()
	s.bob.Do(s.bob.Affiliate(harness.Unique(), partnersGroup), 200)
	s.agree(true)
}

func needWarning(t *testing.T, response *harness.Message, number string) {
	t.Helper()
	if !strings.Contains(response.Get("Warning"), `"`+number+" ") {
		t.Fatalf("want the warning %s in:\n%s", number, response)
	}
}

func TestAffiliationToAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	bob, closed := s.bob, harness.URI("closed@"+harness.PartnerDomain)
	watch := bob.Subscribe(bob.Watch(bob.User))
	s.partner.Pause()
	bob.Do(bob.Affiliate("1", homeGroup, partnersGroup, closed,
		harness.URI("x@"+harness.PartnerDomain), harness.URI("x@nowhere.example")), 200)
	awaitState(watch, harness.State{bob.ID: {homeGroup, partnersGroup + "(affiliating)"}})
	for _, rule := range []string{"n2", "not-in-profile", "domain-unknown"} {
		s.home.AwaitLog(harness.Fields{"user": bob.User, "rule": rule})
	}
	s.partner.Resume()
	awaitState(watch, harness.State{bob.ID: {homeGroup, partnersGroup}})

	s.partner.Pause()
	bob.Do(bob.Affiliate("2", closed), 200)
	awaitState(watch, harness.State{bob.ID: {closed + "(affiliating)", partnersGroup + "(deaffiliating)"}})
	s.partner.Resume()
	s.home.AwaitLog(harness.Fields{"group": closed, "rule": "partner-refused", "reason": "*403*there is no group*"})
	s.agree(false)

	for name, end := range map[string]func(){
		"no longer a member": func() { s.partner.PutGroup(groupOfUsers(partnersGroup, patID)) },
		"not in the profile": func() { s.home.PutProfile(profileWith(bob.User, 0), service.MCPTT) },
		"not a permitted partner": func() {
			s.partner.Put(harness.GroupPath(ident.Group(partnersGroup)), harness.GroupType,
				strings.Replace(groupOfUsers(partnersGroup, bob.User).XML(),
					"</list-service>", `<partner-systems xmlns="urn:mcxd:ns:ext:1.0"/></list-service>`, 1))
		},
	} {
		t.Log(name)
		s.join()
		end()
		s.agree(false)
		s.partner.PutGroup(groupOfUsers(partnersGroup, bob.User, patID))
		s.home.PutProfile(profileWith(bob.User, 0, partnersGroup), service.MCPTT)
	}

	s.join()
	bob.Do(bob.Register("").Set("Expires", "0"), 200)
	s.partner.AwaitAffiliated("mcptt", partnersGroup, harness.State{})
	implicit := profileWith(bob.User, 0)
	implicit.Implicit = []ident.Group{ident.Group(partnersGroup)}
	s.home.PutProfile(implicit, service.MCPTT)
	bob.LogOn()
	s.agree(true)

	// Neither system has the other's address any more, so each must end its own side of the affiliation.
	s.partner.Set("partners", "[]")
	s.partner.Restart()
	s.partner.AwaitAffiliated("mcptt", partnersGroup, harness.State{})
	s.partner.Kill()
	s.home.Set("partners", "[]")
	s.home.Restart()
	awaitGroups(t, bob)
}

func TestASilentPartnerIsGivenUpAndKeepsNothing(t *testing.T) {
	t.Parallel()
	home, partner, wire := harness.StartRelayedPartners(t, harness.Options{Demo: true})
	s := populate(t, home, partner)
	wire.Hold(requestOf("PUBLISH"))
	s.bob.Do(s.bob.Affiliate("1", partnersGroup), 200)
	late := wire.Held()
	partner.Pause()
	home.AwaitLog(harness.Fields{"group": partnersGroup, "rule": "partner-unreachable"})
	wire.Hold(func(m *harness.Message) bool { return m.Method() == "NOTIFY" && m.Get("Event") == "presence" })
	partner.Resume()
	wire.Held()()
	wire.Hold(func(m *harness.Message) bool { return m.Method() == "NOTIFY" && strings.Contains(m.Body, s.bob.ID) })
	late()
	wire.Held()()
	s.agree(false)
}

// partnersGroupWithAreas may be joined up to 2 degrees north and east, and must be left beyond 4.
func partnersGroupWithAreas() document.GroupSpec {
	withAreas := groupOfUsers(partnersGroup, harness.URI("bob"))
	square := func(side float64) (corners []geo.Point) {
		for _, c := range [][2]float64{{0, 0}, {0, side}, {side, side}, {side, 0}} {
			corners = append(corners, geo.Point{Lat: c[0], Lon: c[1]})
		}
		return corners
	}
	withAreas.Permitted, withAreas.Mandatory = [][]geo.Point{square(2)}, [][]geo.Point{square(4)}
	return withAreas
}

func TestLeavingADeadPartnersGroupEndsAtHomeFirst(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	s.join()
	watch := s.bob.Subscribe(s.bob.Watch(s.bob.User))
	s.partner.Kill()
	s.bob.Do(s.bob.Affiliate("1", homeGroup), 200)
	awaitState(watch, harness.State{s.bob.ID: {homeGroup, partnersGroup + "(deaffiliating)"}})
	awaitState(watch, harness.State{s.bob.ID: {homeGroup}})
	s.partner.Restart()
	s.partner.AwaitAffiliated("mcptt", partnersGroup, harness.State{})
}

func (s *twoSystems) moveBob(to float64) {
	s.bob.Do(s.bob.Request("MESSAGE", s.bob.Service.Report(to, to)), 200)
}

func TestAreasOfAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	withAreas, move := partnersGroupWithAreas(), s.moveBob
	s.partner.PutGroup(withAreas)
	move(3)
	s.bob.Do(s.bob.Affiliate("1", partnersGroup), 200)
	s.home.AwaitLog(harness.Fields{"group": partnersGroup, "rule": "outside-permitted-area"})
	move(1)
	s.join()
	move(5)
	s.agree(false)
	move(1)
	s.join()
	move(3)
	withAreas.Mandatory = withAreas.Permitted
	s.partner.PutGroup(withAreas)
	s.agree(false)
}

func TestDynamicDataAndRemoteChangeAcrossSystems(t *testing.T) {
	t.Parallel()
	for _, shared := range []bool{false, true} {
		s := startTwoSystems(t, fmt.Sprint(", share_members: ", shared))
		alice, bob, pat := s.alice, s.bob, s.pat
		s.join()
		alice.Do(alice.Publish("presence", alice.Service.Info("", patID, ""),
			alice.Service.Presence(patID, pat.ID, "1", partnersGroup)),
			map[bool]int{false: 403, true: 200}[shared])
		awaitState(alice.Subscribe(alice.Watch(patID)), map[bool]harness.State{true: {pat.ID: {partnersGroup}}}[shared])
		pat.Do(pat.Affiliate("2", partnersGroup), 200)
		want := harness.State{bob.User: {bob.ID}}
		if shared {
			want[patID] = []string{pat.ID}
		}
		watch := bob.Subscribe(bob.Watch(partnersGroup))
		awaitState(watch, want)
		awaitState(bob.Subscribe(bob.Watch(partnersGroup).Set("Expires", "0")), want)
		alice.Do(alice.Publish("presence", alice.Service.Info("", bob.User, ""),
			alice.Service.Presence(bob.User, bob.ID, "3")), 200)
		delete(want, bob.User)
		awaitState(watch, want)

		alice.Do(alice.Request("MESSAGE", alice.Service.Info("", patID, ""),
			alice.Service.Command([]string{partnersGroup}, nil)), 200)
		pat.Await("the command", func(m *harness.Message) bool {
			return strings.Contains(m.Body, "command-list") && strings.Contains(m.Body, alice.User)
		})
		alice.Do(alice.Watch(partnersGroup).Set("Expires", "0"), 403)
		needWarning(t, bob.Do(bob.Watch(harness.URI("x@nowhere.example")), 404), "142")
		alert := bob.Service.InfoWith(map[string]string{"request-uri": partnersGroup, "alert-ind": "true"})
		needWarning(t, bob.Do(bob.Request("MESSAGE", alert), 403), "179")
		call := bob.NewCall()
		invite := call.Invite(call.Describe(true), bob.Service.Info("", partnersGroup, bob.ID))
		needWarning(t, bob.Do(invite, 403), "179")
		needWarning(t, alice.Do(alice.ActivateFor(patID, "4", false, harness.URI("chief")), 403), "179")
	}
}

func TestPartnersByMutualTLS(t *testing.T) {
	t.Parallel()
	home := harness.Start(t, harness.Options{Demo: true, TLS: true})
	// The XCAP root points to an address with no HTTP server, because this test uses only SIP.
	partnerEntry := func(domain string, at *harness.Server) string {
		return fmt.Sprintf(`[{domain: %s, sip: "sips:%s", xcap: "https://%s/xcap-root"}]`, domain, at.SIPS, at.SIP)
	}
	own, root := home.Authority.Issue(t, harness.PartnerDomain), home.Authority.CertFile
	partner := harness.Start(t, harness.Options{Domain: harness.PartnerDomain, TLS: true, Settings: map[string]string{
		"sip.tls.cert": own.CertFile, "sip.tls.key": own.KeyFile, "sip.tls.ca": root, "sip.tls.client_ca": root,
		"partners": partnerEntry(harness.Domain, home),
	}})
	home.Set("sip.tls.client_ca", root)
	home.Set("partners", partnerEntry(harness.PartnerDomain, partner))
	home.Restart()
	s := populate(t, home, partner)
	s.join()
	plain := partner.NewAgent(harness.UDP).NewClient("mcptt", "mcptt", "server")
	info := plain.Service.InfoWith(map[string]string{"request-uri": partnersGroup, "calling-user-id": s.bob.User})
	plain.Do(plain.Publish("presence", info).Set("Expires", "0"), 403)
	s.agree(true)
}

func requestOf(method string) func(*harness.Message) bool {
	return func(m *harness.Message) bool { return m.Method() == method && m.Get("Event") != "xcap-diff" }
}

func answerTo(method string) func(*harness.Message) bool {
	return func(m *harness.Message) bool { return m.Status() == 200 && strings.HasSuffix(m.Get("CSeq"), method) }
}

// atEachStep kills and restarts each system while the relay holds each of the messages.
func atEachStep(
	t *testing.T, steps []func(*harness.Message) bool, run func(s *twoSystems, interrupt func(cause func())),
) {
	t.Parallel()
	home, partner, wire := harness.StartRelayedPartners(t, harness.Options{Demo: true})
	s := populate(t, home, partner)
	for i, step := range steps {
		for _, victim := range []*harness.Server{home, partner} {
			t.Logf("step %d, killing %s", i, victim.Domain)
			run(s, func(cause func()) {
				wire.Hold(step)
				cause()
				release := wire.Held()
				victim.Restart()
				release()
			})
		}
	}
}

func TestKillsDuringAffiliationToAPartner(t *testing.T) {
	steps := []func(*harness.Message) bool{requestOf("PUBLISH"), answerTo("PUBLISH"), requestOf("NOTIFY")}
	atEachStep(t, steps, func(s *twoSystems, interrupt func(func())) {
		interrupt(func() { s.bob.Do(s.bob.Affiliate(harness.Unique(), partnersGroup), 200) })
		s.agree(true)
		interrupt(func() { s.bob.Do(s.bob.Affiliate(harness.Unique()), 200) })
		s.agree(false)
	})
}

func (s *twoSystems) regroupRequest(action, id string) *harness.Message {
	return s.alice.Regroup(harness.Regroup{
		Action: action, ID: id, Template: harness.URI("template"), Groups: []string{homeGroup, partnersGroup},
	})
}

func awaitRegroupNotice(c *harness.Client, action, id string) {
	c.Await("the regroup notice", func(m *harness.Message) bool {
		return m.Method() == "MESSAGE" && strings.Contains(m.Body, ">"+action+"<") && strings.Contains(m.Body, id)
	})
}

func TestRegroupWithAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	id, members := harness.URI("incident"), []*harness.Client{s.bob, s.pat}
	s.join()
	s.pat.Do(s.pat.Affiliate("1", partnersGroup), 200)
	for range 2 {
		s.alice.Do(s.regroupRequest("create", id), 200)
		for _, c := range members {
			awaitRegroupNotice(c, "create", id)
			awaitGroups(t, c, partnersGroup, id)
		}
		second := s.alice.Regroup(harness.Regroup{
			Action: "create", ID: harness.URI("second"), Template: harness.URI("template"),
			Groups: []string{harness.URI("fire-south"), partnersGroup},
		})
		needWarning(t, s.alice.Do(second, 480), "148")
		awaitMention(t, s.home, harness.URI("fire-south"), "second", false)
		s.alice.Do(s.regroupRequest("remove", id), 200)
		for _, c := range members {
			awaitRegroupNotice(c, "remove", id)
			awaitGroups(t, c, partnersGroup)
		}
	}
	needWarning(t, s.alice.Do(s.regroupRequest("create", harness.URI("incident@"+harness.PartnerDomain)), 403), "165")

	s.alice.Do(s.regroupRequest("create", id), 200)
	s.partner.Set("partners", s.home.AsPartner(", regroup: false"))
	s.partner.Restart()
	s.awaitNoRegroup(id)
	needWarning(t, s.alice.Do(s.regroupRequest("create", id), 480), "180")

	// The partner regroups two groups of its own, one of which has Bob.
	theirs, other := harness.URI("theirs@"+harness.PartnerDomain), harness.URI("fire-south@"+harness.PartnerDomain)
	dispatcher := radioOf(s.partner, "alice@"+harness.PartnerDomain)
	for _, action := range []string{"create", "remove"} {
		dispatcher.Do(dispatcher.Regroup(harness.Regroup{
			Action: action, ID: theirs, Template: harness.URI("template@" + harness.PartnerDomain),
			Groups: []string{other, partnersGroup},
		}), 200)
		awaitRegroupNotice(s.bob, action, theirs)
	}
	awaitGroups(t, s.bob, partnersGroup)
}

func (s *twoSystems) awaitNoRegroup(id string) {
	s.t.Helper()
	awaitMention(s.t, s.home, homeGroup, id, false)
	awaitMention(s.t, s.partner, partnersGroup, id, false)
}

// awaitMention waits until a group's dynamic data contains the text, or no longer does. It must wait because the GMS is
// updated after the response is sent.
func awaitMention(t *testing.T, server *harness.Server, group, text string, want bool) {
	t.Helper()
	if !harness.Eventually(func() bool { return strings.Contains(server.DynamicData(group).Body, text) == want }) {
		t.Fatalf("want %s: %v, in:\n%s", text, want, server.DynamicData(group))
	}
}

func TestKillsDuringARegroupWithAPartner(t *testing.T) {
	steps := []func(*harness.Message) bool{requestOf("MESSAGE"), answerTo("MESSAGE")}
	atEachStep(t, steps, func(s *twoSystems, interrupt func(func())) {
		id := harness.URI("regroup-" + harness.Unique())
		interrupt(func() { _ = s.alice.Write(s.regroupRequest("create", id).String()) })
		// The regroup can be formed again once both systems have rolled back the interrupted one.
		if !harness.Eventually(func() bool {
			return s.alice.Exchange(s.regroupRequest("create", id)).Status() == 200
		}) {
			s.t.Fatalf("%s cannot be formed again", id)
		}
		awaitMention(s.t, s.partner, partnersGroup, id, true)
		interrupt(func() { s.alice.Do(s.regroupRequest("remove", id), 200) })
		s.awaitNoRegroup(id)
	})
}
