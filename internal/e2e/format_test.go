package e2e

import (
	"net/http"
	"testing"

	"mcxd/internal/lab"
)

// The folder has what format 2 adds: a stored password, affiliations across
// systems in both directions, and a regroup of each kind that is shared with a partner.
func TestStoreOfFormat2OpensWhole(t *testing.T) {
	t.Parallel()
	home, partner := lab.StartPartners(t, lab.Options{}, "")
	partner.Pause() // it knows nothing of that state, and would end it
	home.RestartOn("format-2")

	incident, theirs := lab.URI("incident"), lab.URI("theirs@"+lab.PartnerDomain)
	askServer(t, home, 200, http.MethodGet, "users/bob", "", partnersGroup, incident)
	askServer(t, home, 200, http.MethodGet, "groups/"+incident+"/dynamic-data", "", homeGroup, partnersGroup)
	askServer(t, home, 200, http.MethodGet, "groups/"+lab.URI("fire-south")+"/dynamic-data", "", theirs)
	needResponse(t, readAs(home, lab.URI("carol"), theirs), 200, "fire-south")
	home.AwaitAffiliated("mcptt", lab.URI("ours"), lab.State{patID: {lab.ClientID("pat@"+lab.PartnerDomain, "radio")}})

	carol := home.NewAgent(lab.UDP).NewClient("mcptt", "carol", "radio")
	carol.Password = "a stored password"
	carol.Do(carol.Register(""), 200)
}
