package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
)

// askServer sends an admin's request to the JSON API of the process that runs the MC service server.
func askServer(t *testing.T, server *harness.Server, status int, method, path, body string, pieces ...string) {
	t.Helper()
	needResponse(t, server.CallHere(method, "/api/v1/"+path, body), status, pieces...)
}

// TestPartnersWithSeparateRoles runs four processes.
func TestPartnersWithSeparateRoles(t *testing.T) {
	t.Parallel()
	home, partner := harness.StartPartners(t, harness.Options{Demo: true, Split: true}, "")
	s := populate(t, home, partner)
	// The server must not treat the partner's group as its own just because its GMS can fetch the document.
	needWarning(t, s.alice.Do(s.regroupRequest("create", partnersGroup), 403), "165")
	s.join()
	s.checkTemporaryGroup()
	s.checkAdmin()
}

func TestTemporaryGroupAsItsMembersInBothSystemsSeeIt(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	s.join()
	s.checkTemporaryGroup()
}

// checkTemporaryGroup puts a member of each system in a constituent of each system. Bob is already affiliated to the
// partner's constituent.
func (s *twoSystems) checkTemporaryGroup() {
	t, id, ours := s.t, harness.URI("both"), harness.URI("ours")
	voiceOnly := groupOfUsers(ours, s.alice.User, patID)
	voiceOnly.Services = []service.ID{service.MCPTT}
	s.home.PutGroup(voiceOnly)
	s.partner.PutProfile(profileWith(patID, 0, ours), service.MCPTT, service.MCVideo)
	theirBob := harness.URI("bob@" + harness.PartnerDomain)
	s.partner.PutGroup(groupOfUsers(partnersGroup, s.bob.User, patID, theirBob))
	camera := s.partner.NewAgent(harness.UDPAndTCP).NewClient("mcvideo", "pat@"+harness.PartnerDomain, "camera")
	camera.LogOn()
	members := map[*harness.Client]string{
		s.alice: ours, s.pat: ours,
		radioOf(s.partner, "bob@"+harness.PartnerDomain): partnersGroup, camera: partnersGroup, s.bob: partnersGroup,
	}
	for c, group := range members {
		c.Do(c.Affiliate(harness.Unique(), group), 200)
		awaitGroups(t, c, group)
	}

	needResponse(t, s.home.Form(s.alice.User, id, ours, partnersGroup), 200)
	for c, group := range members {
		if c != camera {
			awaitGroups(t, c, group, id)
		}
	}
	awaitGroups(t, camera, partnersGroup)
	awaitState(s.alice.Subscribe(s.alice.Watch(id)),
		harness.State{s.alice.User: {s.alice.ID}, s.bob.User: {s.bob.ID}, patID: {s.pat.ID}})
	for user, server := range map[string]*harness.Server{s.bob.User: s.home, patID: s.partner, theirBob: s.partner} {
		needResponse(t, readAs(server, user, id), 200, partnersGroup)
	}
	needResponse(t, readAs(s.home, harness.URI("carol"), id), 403)
	needWarning(t, s.alice.Do(s.regroupRequest("create", harness.URI("second")), 480), "148")

	s.home.Delete(groupsByID + id)
	for c, group := range members {
		awaitGroups(t, c, group)
		if c != s.bob {
			c.Do(c.Affiliate(harness.Unique()), 200)
		}
	}
	s.agree(true)
}

func TestAnAdminWorksAcrossSystems(t *testing.T) {
	t.Parallel()
	startTwoSystems(t, "").checkAdmin()
}

func (s *twoSystems) checkAdmin() {
	t, id := s.t, harness.URI("incident")
	affiliation := "users/" + s.bob.User + "/affiliations/" + partnersGroup
	askServer(t, s.home, 200, http.MethodDelete, affiliation, "")
	s.agree(false)
	askServer(t, s.home, 200, http.MethodPut, affiliation, "")
	s.agree(true)

	regroup := func(id, kind string, names ...string) string {
		return fmt.Sprintf(`{"id": %q, "template": "template", %q: ["%s"]}`, id, kind, strings.Join(names, `", "`))
	}
	askServer(t, s.home, 201, http.MethodPost, "regroups", regroup(id, "groups", homeGroup, partnersGroup))
	awaitGroups(t, s.bob, partnersGroup, id)
	askServer(t, s.home, 409, http.MethodPost, "regroups", regroup("second", "groups", "fire-south", partnersGroup),
		"148 group is regrouped")
	awaitMention(t, s.partner, partnersGroup, id, true)
	needResponse(t, s.home.Form(s.alice.User, harness.URI("second"), harness.URI("fire-south"), partnersGroup),
		403, "already regrouped")
	askServer(t, s.home, 204, http.MethodDelete, "regroups/"+id, "")
	s.awaitNoRegroup(id)

	askServer(t, s.home, 409, http.MethodPost, "regroups", regroup("squad", "users", "carol", patID),
		"does not cross systems")
	askServer(t, s.home, 201, http.MethodPost, "regroups", regroup("squad", "users", "carol", "nobody"))
	s.home.AwaitLog(harness.Fields{"group": harness.URI("squad"), "rule": "user-unknown", "reason": "*nobody*"})
}

func TestAnExpiredRegistrationLeavesAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	s.join()
	s.bob.Do(s.bob.Register("").Set("Expires", "1"), 200)
	s.partner.AwaitAffiliated("mcptt", partnersGroup, harness.State{})
}

func TestAreasThatComeLateApply(t *testing.T) {
	gmss := startTwoGMSs(t)
	s := populate(t, gmss.home, gmss.partner)
	s.partner.PutGroup(partnersGroupWithAreas())
	s.moveBob(3) // he may stay here, but not join
	held := gmss.toPartner.hold("GET *"+document.GroupAUID+"*", false)
	s.join()
	close(held.released)
	s.home.AwaitLog(harness.Fields{"group": partnersGroup, "rule": "outside-permitted-area"})
	s.agree(false)
}

func TestOwnIDsInOtherDomainsAreAccepted(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true})
	guest := harness.URI("guest@agency.example")
	server.PutProfile(profileWith(guest, 0), service.MCPTT)
	server.PutGroup(groupOfUsers(harness.URI("mixed"), guest))
	alice, radio := radioOf(server, "alice"), radioOf(server, "guest@agency.example")
	alice.Do(alice.Publish("presence", alice.Service.Info("", guest, ""),
		alice.Service.Presence(guest, radio.ID, "1", harness.URI("mixed"))), 200)
	awaitState(alice.Subscribe(alice.Watch(guest)), harness.State{radio.ID: {harness.URI("mixed")}})
	alice.Do(alice.Watch(harness.URI("nobody@north."+harness.Domain)), 403)
}
