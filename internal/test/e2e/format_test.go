package e2e

import (
	"net/http"
	"testing"

	"mcxd/internal/test/harness"
)

// The folder has what format 2 adds: a stored password, affiliations across
// systems in both directions, and a regroup of each kind that is shared with a partner.
func TestStoreOfFormat2OpensWhole(t *testing.T) {
	t.Parallel()
	home, partner := harness.StartPartners(t, harness.Options{}, "")
	partner.Pause() // the partner has no record of that state, and would end it
	home.RestartOn("format-2")

	incident, theirs := harness.URI("incident"), harness.URI("theirs@"+harness.PartnerDomain)
	askServer(t, home, 200, http.MethodGet, "users/bob", "", partnersGroup, incident)
	askServer(t, home, 200, http.MethodGet, "groups/"+incident+"/dynamic-data", "", homeGroup, partnersGroup)
	askServer(t, home, 200, http.MethodGet, "groups/"+harness.URI("fire-south")+"/dynamic-data", "", theirs)
	needResponse(t, readAs(home, harness.URI("carol"), theirs), 200, "fire-south")
	home.AwaitAffiliated("mcptt", harness.URI("ours"),
		harness.State{patID: {harness.ClientID("pat@"+harness.PartnerDomain, "radio")}})

	carol := home.NewAgent(harness.UDP).NewClient("mcptt", "carol", "radio")
	carol.Password = "a stored password"
	carol.Do(carol.Register(""), 200)
}

// The folder has what format 3 adds and that does not expire: the store's clock, and an alert that one
// client has not taken.
func TestStoreOfFormat3OpensWhole(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, assertingCore)
	s.RestartOn("format-3")
	awaitUndelivered(t, s, "g2 alert *")
	c := s.NewAgent(harness.TCP).NewClient("mcptt", "g2", "phone")
	c.Asserted = true
	c.Do(c.Affiliate("2", harness.URI("g")), 200)
	needNotices(t, c, "here")
	awaitUndelivered(t, s)
}
