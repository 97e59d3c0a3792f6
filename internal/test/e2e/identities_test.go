package e2e

import (
	"net/url"
	"strings"
	"testing"

	"mcxd/internal/test/harness"
)

// A radio registers the identity of its IMSI at an IMS core, and Bob authorises on it.
func TestEveryIdentityOfAUserWorks(t *testing.T) {
	t.Parallel()
	const imsi, msisdn, tel = "sip:001010000000001@ims.example", "sip:+15550100@ims.example", "tel:+15550100"
	s := harness.Start(t, harness.Options{
		Demo: true, Settings: map[string]string{"trust": "127.0.0.1", "location.report_interval": "0"},
	})
	radio := s.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	radio.Identity, radio.Asserted = imsi, true
	register := func(expires string) {
		radio.Do(radio.Register("").Set("Event", "registration").Set("Expires", expires).
			Set("P-Associated-URI", "<"+msisdn+">, <"+tel+">"), 200)
	}
	read := func(user string, asserted ...string) *harness.Message {
		return s.Call("GET", "/xcap-root/org.3gpp.mcptt.user-profile/users/"+user+"/mcptt-user-profile-1.xml", "", "",
			harness.Header{Name: "X-3GPP-Asserted-Identity", Value: `"` + strings.Join(asserted, `", "`) + `"`})
	}
	found := func(records, user, text string) bool {
		path := "/api/v1/" + records + "?user=" + url.QueryEscape(user)
		return strings.Contains(s.Call("GET", path, s.AdminToken(), "").Body, text)
	}

	needResponse(t, read(radio.User, tel, msisdn, radio.User), 200, "")
	register("3600")
	needResponse(t, read(radio.User, tel), 403, "")
	radio.Identity = tel
	radio.Do(radio.Watch(radio.User), 404)
	radio.Do(radio.Authorise(s.Token(radio.User)), 200)
	radio.Identity = imsi
	for _, asserted := range []string{imsi, msisdn, tel} {
		needResponse(t, read(radio.User, asserted), 200, "")
	}
	needResponse(t, read("sip:alice@mcx.example", tel), 403, "")
	radio.Do(radio.Watch("sip:alice@mcx.example"), 403)

	search := func(when string) {
		for _, user := range []string{"bob", imsi, msisdn, "+15550100"} {
			if !found("refusals", user, `"status":404`) || !found("refusals", user, `"status":403`) ||
				!found("trace", user, `"REGISTER registration"`) {
				t.Errorf("%s, a search for %s misses something", when, user)
			}
		}
		if found("refusals", "carol", `"status":404`) || found("trace", "carol", `"REGISTER registration"`) {
			t.Errorf("%s, a search for Carol finds Bob's radio", when)
		}
	}
	search("while it is registered")
	register("0")
	search("after its registration")
	needResponse(t, read(radio.User, msisdn), 403, "")
}

func TestAnIMPUsPasswordIsSetWhileRunning(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true})
	set := func(id, password string, status int) {
		body := `{"password":"` + password + `"}`
		needResponse(t, s.Call("PUT", "/api/v1/users/"+id+"/password", s.AdminToken(), body, asJSON), status, "")
	}
	register := func(status int) {
		radio := s.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
		radio.Identity, radio.Password = "sip:radio7@ims.example", "secret"
		radio.Do(radio.Register(""), status)
	}
	register(403)
	set("radio7", "secret", 404)
	set("sip:radio7@ims.example", "secret", 204)
	register(200)
	set("sip:radio7@ims.example", "", 204)
	register(403)
}
