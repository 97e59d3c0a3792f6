package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/icholy/digest"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/hss"
)

// The expiries that a radio puts in a REGISTER.
const (
	expiresInAWeek = "600000" // TS 24.229 5.1.1.2.1
	expiresNow     = "0"
	onlyQuery      = "" // and no Contact (RFC 3261 10.2.3)
)

// imsRadio is an MC client together with its P-CSCF. It registers its IMSI identity, and asserts its MSISDN.
type imsRadio struct {
	*harness.Client
	t            *testing.T
	core         *scscf
	server       *harness.Server
	subscriber   hss.Subscriber
	group        string
	serviceRoute string
	expiry       time.Time
}

// newRadio gives the subscriber an MC user and a group of its own.
func (s *scscf) newRadio(server *harness.Server, subscriber hss.Subscriber) *imsRadio {
	r := &imsRadio{
		Client: s.newAgent().NewClient(harness.Services[0], "user"+subscriber.IMSI, "radio"),
		t:      s.t, core: s, server: server, subscriber: subscriber, group: harness.URI("group" + subscriber.IMSI),
	}
	r.Identity, r.Asserted = subscriber.MSISDNIdentity(), true
	server.PutProfile(document.ProfileSpec{Profile: policy.Profile{User: ident.User(r.User)}}, service.All[0])
	server.PutGroup(document.GroupSpec{
		ID: ident.Group(r.group), Services: service.All[:], Members: []document.MemberSpec{{ID: ident.User(r.User)}},
	})
	return r
}

// register returns when mcxd has accepted the third-party REGISTER, which follows the 200 to the radio.
func (r *imsRadio) register(accessToken, expires string) {
	r.t.Helper()
	before := len(r.core.answersOfServer("REGISTER", r.subscriber))
	r.registerAtCore(accessToken, expires)
	r.awaitAccepted("REGISTER", before)
}

// awaitAccepted waits for mcxd's 200 to the S-CSCF's request with that index.
func (r *imsRadio) awaitAccepted(method string, index int) {
	r.t.Helper()
	var answers []*harness.Message
	if !harness.Eventually(func() bool {
		time.Sleep(50 * time.Millisecond)
		answers = r.core.answersOfServer(method, r.subscriber)
		return len(answers) > index
	}) {
		r.t.Fatalf("mcxd has answered no %s of the S-CSCF about %s", method, r.Identity)
	}
	if answers[index].Status() != 200 {
		r.t.Fatalf("mcxd answered the S-CSCF with:\n%s", answers[index])
	}
}

func (r *imsRadio) registerAtCore(accessToken, expires string) {
	r.t.Helper()
	identity, authorization := "<"+r.subscriber.IMSIIdentity()+">", ""
	// ims_auth sends a challenge before it stores it, so it may challenge a quick answer again.
	for range 5 {
		request := r.Register(accessToken).Set("From", identity+";tag="+harness.Unique()).Set("To", identity).
			Set("P-Asserted-Identity", "").Set("Expires", expires).Set("Authorization", authorization).
			Set("Supported", "path").Set("Path", fmt.Sprintf("<sip:term@%s;lr>", r.Addr))
		if request.Start = "REGISTER sip:" + hss.Realm + " SIP/2.0"; expires == onlyQuery {
			request.Set("Contact", "")
		}
		sent := time.Now()
		response, err := r.core.exchange(request, harness.Timeout)
		mustSucceed(r.t, err)
		if response.Status() == 200 {
			r.serviceRoute = response.Get("Service-Route")
			if granted, err := time.ParseDuration(ua.Param(response.Get("Contact"), "expires") + "s"); err == nil {
				r.expiry = sent.Add(granted)
			}
			return
		}
		challenge, err := digest.ParseChallenge(response.Get("WWW-Authenticate"))
		if err != nil {
			r.t.Fatalf("the S-CSCF answered a REGISTER with:\n%s", response)
		}
		credentials, err := digest.Digest(challenge, digest.Options{
			Method: "REGISTER", URI: "sip:" + hss.Realm,
			Username: r.subscriber.PrivateIdentity(), Password: r.subscriber.Password,
		})
		mustSucceed(r.t, err)
		authorization = credentials.String()
		time.Sleep(50 * time.Millisecond)
	}
	r.t.Fatal("the S-CSCF does not accept the password")
}

// originate sends a request by the Service-Route, and needs that status.
func (r *imsRadio) originate(request *harness.Message, status int) *harness.Message {
	return r.Do(request.Set("Route", r.serviceRoute), status)
}

// logOn registers, and authorises with a token in the REGISTER or in a PUBLISH (TS 24.379 7.2.1, 7.2.2).
func (r *imsRadio) logOn(method string) {
	r.t.Helper()
	token := r.server.Token(r.User)
	if method == "REGISTER" {
		r.register(token, expiresInAWeek)
		return
	}
	r.register("", expiresInAWeek)
	r.originate(r.Authorise(token), 200)
}

func (r *imsRadio) affiliate() {
	r.t.Helper()
	r.originate(r.Affiliate(harness.Unique(), r.group), 200)
	r.awaitAffiliated(true)
}

func (r *imsRadio) isAffiliated() bool {
	return r.server.Affiliated(r.Service, r.group).Equal(harness.State{r.User: {r.ID}})
}

func (r *imsRadio) awaitAffiliated(want bool) {
	r.t.Helper()
	if !harness.Eventually(func() bool { return r.isAffiliated() == want }) {
		r.t.Fatalf("%s is affiliated: %t, want %t", r.Identity, !want, want)
	}
}

// watchRegistration subscribes to the radio's own reg event (TS 24.229 5.1.1.3). Kamailio may then
// not report the expiry to those who have subscribed to another identity of the set.
func (r *imsRadio) watchRegistration() {
	m := r.Request("SUBSCRIBE").Set("To", "<"+r.Identity+">").Set("P-Preferred-Service", "").
		Set("Event", "reg").Set("Expires", expiresInAWeek).Set("Contact", "<"+r.Contact()+">")
	m.Start = "SUBSCRIBE " + r.Identity + " SIP/2.0"
	r.originate(m, 200)
}

// isRegistered reports whether the time that the S-CSCF last granted is still running.
func (r *imsRadio) isRegistered() bool { return time.Now().Before(r.expiry) }
