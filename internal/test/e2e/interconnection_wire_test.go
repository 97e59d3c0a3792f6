package e2e

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// TestAScriptedPartner plays another vendor's server. It uses MCVideo because only those schemas are available.
func TestAScriptedPartner(t *testing.T) {
	t.Parallel()
	const svc harness.Service = "mcvideo"
	home := harness.Start(t, harness.Options{Demo: true})
	peer := home.NewAgent(harness.UDPAndTCP).NewClient(svc, "mcvideo@"+harness.PartnerDomain, "server")
	peer.Asserted = true
	home.Set("partners", fmt.Sprintf(`[{domain: %s, sip: "sip:%s", xcap: "%s/none"}]`,
		harness.PartnerDomain, peer.Addr, home.HTTP))
	home.Restart()
	bob := home.NewAgent(harness.UDPAndTCP).NewClient(svc, "bob", "radio")
	home.PutProfile(profileWith(bob.User, 0, partnersGroup), service.MCVideo)
	home.PutGroup(groupOfUsers(harness.URI("shared"), patID))
	bob.LogOn()
	perGroup := func(group, user, client, rest string) harness.Part {
		return harness.Part{Type: "application/pidf+xml", Body: fmt.Sprintf(
			`<presence xmlns="urn:ietf:params:xml:ns:pidf" `+
				`xmlns:v="urn:3gpp:ns:mcvideoPresInfo:1.0" entity=%q>`+
				`<tuple id=%q><status><v:affiliation client=%q expires="2163-01-27T09:00:00Z"/>`+
				`</status></tuple>%s</presence>`, group, user, client, rest)}
	}
	var bodies []string
	take := func(method, expires string, contents ...string) *harness.Message {
		m := peer.Await(method, requestOf(method))
		if m.Start != method+" "+peer.User+" SIP/2.0" || m.Get("Expires") != expires ||
			m.Get("P-Asserted-Service") != svc.ICSI() ||
			m.Get("P-Asserted-Identity") != "<"+harness.URI("mcvideo")+">" ||
			!harness.Match("*"+strings.Join(contents, "*")+"*", m.Body) {
			t.Fatalf("want Expires %s and %q from PSI to PSI, got:\n%s", expires, contents, m)
		}
		parts, _ := m.Parts()
		for _, part := range parts {
			if part.Type == svc.Type("info") || part.Type == "application/pidf+xml" {
				bodies = append(bodies, part.Body)
			}
		}
		return m
	}

	bob.Do(bob.Affiliate("1", partnersGroup), 200)
	addressing := []string{"request-uri", partnersGroup, "calling-user-id", bob.User}
	take("PUBLISH", harness.Forever,
		append(addressing, `entity="`+partnersGroup, `<tuple id="`+bob.User, `client="`+bob.ID+`"/>`, "p-id")...)
	subscribe := take("SUBSCRIBE", harness.Forever,
		append(addressing, `//pidf:presence/pidf:tuple[@id="`+bob.User+`"]`)...)
	peer.Do(peer.Request("NOTIFY", perGroup(partnersGroup, bob.User, bob.ID, "")).
		Set("From", subscribe.Get("To")+";tag=agent").Set("To", subscribe.Get("From")).
		Set("Call-ID", subscribe.Get("Call-ID")).Set("Event", "presence").
		Set("Subscription-State", "active;expires=3600"), 200)
	awaitGroups(t, bob, partnersGroup)
	theirs := harness.Regroup{
		ID: harness.URI("theirs@" + harness.PartnerDomain), Template: harness.URI("t@" + harness.PartnerDomain),
		Groups: []string{partnersGroup}, Users: []string{bob.User},
	}
	for _, theirs.Action = range []string{"create", "remove"} {
		peer.Do(peer.Regroup(theirs), 200)
		awaitRegroupNotice(bob, theirs.Action, theirs.ID)
	}
	bob.Do(bob.Affiliate("2"), 200)
	take("PUBLISH", "0", addressing...)

	about := func(group, user string) harness.Part {
		return svc.InfoWith(map[string]string{"request-uri": harness.URI(group), "calling-user-id": user})
	}
	join := func(group, user string) *harness.Message {
		return peer.Publish("presence", about(group, user),
			perGroup(harness.URI(group), user, "urn:uuid:1", "<v:p-id>p7</v:p-id>"))
	}
	peer.Do(join("shared", patID).Set("Expires", "3600"), 423)
	peer.Do(join("fire-north", patID), 403)
	needWarning(t, peer.Do(join("fire-north", bob.User), 403), "179")
	needWarning(t, peer.Do(peer.Authorise(home.Token(bob.User)), 403), "179")
	filter := harness.Filter(`//pidf:presence/pidf:tuple[@id="` + patID + `"]`)
	watch := peer.Subscribe(peer.Watch("").SetParts(about("shared", patID), filter))
	watch.Next()
	etag := peer.Do(join("shared", patID), 200).Get("SIP-ETag")
	for watch.Presence().PID != "p7" {
		watch.Next()
	}
	bodies = append(bodies, watch.Last.Body)
	home.AwaitAffiliated(svc, harness.URI("shared"), harness.State{patID: {"urn:uuid:1"}})
	peer.Do(peer.Publish("presence").Set("SIP-If-Match", etag).Set("Expires", "0"), 200)
	awaitState(watch, harness.State{})

	for i, complaints := range testenv.XMLLint(t, bodies, "--schema", testenv.Shared(t, "reference/xsd/sip/all.xsd")) {
		for _, complaint := range complaints {
			if !strings.Contains(complaint, "xs:ID") { // no MC document has a valid tuple ID
				t.Errorf("%s, in:\n%s", complaint, bodies[i])
			}
		}
	}
}
