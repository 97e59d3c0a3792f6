package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"mcxd/internal/document"
	"mcxd/internal/lab"
	"mcxd/internal/service"
)

// askServer makes an admin's request of the JSON API, in the process that has the MC service server.
func askServer(t *testing.T, server *lab.Server, status int, method, path, body string, pieces ...string) {
	t.Helper()
	needResponse(t, server.CallHere(method, "/api/v1/"+path, body), status, pieces...)
}

// TestPartnersWithSeparateRoles runs four processes.
func TestPartnersWithSeparateRoles(t *testing.T) {
	t.Parallel()
	home, partner := lab.StartPartners(t, lab.Options{Demo: true, Split: true}, "")
	s := populate(t, home, partner)
	// The server must not take the group for its own because its GMS can show it.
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

// checkTemporaryGroup has a member of each system in a constituent of each. Bob is in the partner's already.
func (s *twoSystems) checkTemporaryGroup() {
	t, id, ours := s.t, lab.URI("both"), lab.URI("ours")
	voiceOnly := groupOfUsers(ours, s.alice.User, patID)
	voiceOnly.Services = []service.ID{service.MCPTT}
	s.home.PutGroup(voiceOnly)
	s.partner.PutProfile(profileWith(patID, 0, ours), service.MCPTT, service.MCVideo)
	theirBob := lab.URI("bob@" + lab.PartnerDomain)
	s.partner.PutGroup(groupOfUsers(partnersGroup, s.bob.User, patID, theirBob))
	camera := s.partner.NewAgent(lab.UDPAndTCP).NewClient("mcvideo", "pat@"+lab.PartnerDomain, "camera")
	camera.LogOn()
	members := map[*lab.Client]string{s.alice: ours, s.pat: ours, radioOf(s.partner, "bob@"+lab.PartnerDomain): partnersGroup, camera: partnersGroup, s.bob: partnersGroup}
	for c, group := range members {
		c.Do(c.Affiliate(lab.Unique(), group), 200)
		awaitGroups(t, c, group)
	}

	needResponse(t, s.home.Form(s.alice.User, id, ours, partnersGroup), 200)
	for c, group := range members {
		if c != camera {
			awaitGroups(t, c, group, id)
		}
	}
	awaitGroups(t, camera, partnersGroup)
	awaitState(s.alice.Subscribe(s.alice.Watch(id)), lab.State{s.alice.User: {s.alice.ID}, s.bob.User: {s.bob.ID}, patID: {s.pat.ID}})
	for user, server := range map[string]*lab.Server{s.bob.User: s.home, patID: s.partner, theirBob: s.partner} {
		needResponse(t, readAs(server, user, id), 200, partnersGroup)
	}
	needResponse(t, readAs(s.home, lab.URI("carol"), id), 403)
	needWarning(t, s.alice.Do(s.regroupRequest("create", lab.URI("second")), 480), "148")

	s.home.Delete(groupsByID + id)
	for c, group := range members {
		awaitGroups(t, c, group)
		if c != s.bob {
			c.Do(c.Affiliate(lab.Unique()), 200)
		}
	}
	s.agree(true)
}

func TestAnAdminWorksAcrossSystems(t *testing.T) {
	t.Parallel()
	startTwoSystems(t, "").checkAdmin()
}

func (s *twoSystems) checkAdmin() {
	t, id := s.t, lab.URI("incident")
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
	askServer(t, s.home, 409, http.MethodPost, "regroups", regroup("second", "groups", "fire-south", partnersGroup), "148 group is regrouped")
	awaitMention(t, s.partner, partnersGroup, id, true)
	needResponse(t, s.home.Form(s.alice.User, lab.URI("second"), lab.URI("fire-south"), partnersGroup), 403, "already regrouped")
	askServer(t, s.home, 204, http.MethodDelete, "regroups/"+id, "")
	s.awaitNoRegroup(id)

	askServer(t, s.home, 409, http.MethodPost, "regroups", regroup("squad", "users", "carol", patID), "does not cross systems")
	askServer(t, s.home, 201, http.MethodPost, "regroups", regroup("squad", "users", "carol", "nobody"))
	s.home.AwaitLog(lab.Fields{"group": lab.URI("squad"), "rule": "user-unknown", "reason": "*nobody*"})
}

func TestAnExpiredRegistrationLeavesAPartnersGroup(t *testing.T) {
	t.Parallel()
	s := startTwoSystems(t, "")
	s.join()
	s.bob.Do(s.bob.Register("").Set("Expires", "1"), 200)
	s.partner.AwaitAffiliated("mcptt", partnersGroup, lab.State{})
}

func TestAreasThatComeLateApply(t *testing.T) {
	gmss := startTwoGMSs(t)
	s := populate(t, gmss.home, gmss.partner)
	s.partner.PutGroup(fencedJointGroup())
	s.moveBob(3) // he may stay here, but not join
	held := gmss.toPartner.hold("GET *"+document.GroupAUID+"*", false)
	s.join()
	close(held.released)
	s.home.AwaitLog(lab.Fields{"group": partnersGroup, "rule": "outside-permitted-area"})
	s.agree(false)
}

func TestOwnIDsInOtherDomainsAreNotStrange(t *testing.T) {
	t.Parallel()
	server := lab.Start(t, lab.Options{Demo: true})
	guest := lab.URI("guest@agency.example")
	server.PutProfile(profileWith(guest, 0), service.MCPTT)
	server.PutGroup(groupOfUsers(lab.URI("mixed"), guest))
	alice, radio := radioOf(server, "alice"), radioOf(server, "guest@agency.example")
	alice.Do(alice.Publish("presence", alice.Service.Info("", guest, ""), alice.Service.Presence(guest, radio.ID, "1", lab.URI("mixed"))), 200)
	awaitState(alice.Subscribe(alice.Watch(guest)), lab.State{radio.ID: {lab.URI("mixed")}})
	alice.Do(alice.Watch(lab.URI("nobody@north."+lab.Domain)), 403)
}
