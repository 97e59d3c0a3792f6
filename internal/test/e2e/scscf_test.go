package e2e

import (
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/hss"
	"mcxd/internal/test/testenv"
)

// TestIFCOfTheIMSGuide reads the iFC in the guide. With -soak it also gives that iFC to a real S-CSCF.
func TestIFCOfTheIMSGuide(t *testing.T) {
	t.Parallel()
	guide, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "guides", "ims-core.md"))
	mustSucceed(t, err)
	text := regexp.MustCompile(`(?s)<InitialFilterCriteria>.*?</InitialFilterCriteria>`).Find(guide)
	var ifc struct {
		ServerName string    `xml:"ApplicationServer>ServerName"`
		Include    *struct{} `xml:"ApplicationServer>Extension>IncludeRegisterRequest"`
	}
	if err := xml.Unmarshal(text, &ifc); err != nil || ifc.ServerName == "" || ifc.Include == nil {
		t.Fatalf("the guide needs an iFC with ServerName and IncludeRegisterRequest (%v), and has:\n%s", err, text)
	}
	if *soakTime == 0 {
		return
	}
	network := imsNetwork{ifc: string(text), serverName: ifc.ServerName}
	for _, regEvent := range []bool{false, true} {
		for _, barIMSI := range []bool{false, true} {
			for _, method := range []string{"REGISTER", "PUBLISH"} {
				t.Run(fmt.Sprintf("reg_event=%t,barred=%t,token in %s", regEvent, barIMSI, method), func(t *testing.T) {
					radios := network.start(t, radioSpec{startBehindSCSCF(t, regEvent), barIMSI})
					checkRegistrationAtSCSCF(t, radios[0], method)
				})
			}
		}
	}
	t.Run("expiry", func(t *testing.T) { checkExpiryAtSCSCF(t, network) })
}

func startBehindSCSCF(t *testing.T, regEvent bool) *harness.Server {
	settings := map[string]string{"trust": kamailioHost, "sip.reg_event": fmt.Sprint(regEvent)}
	return harness.Start(t, harness.Options{Settings: settings})
}

// imsNetwork is an iFC, and the ServerName in it that stands for mcxd.
type imsNetwork struct{ ifc, serverName string }

type radioSpec struct {
	server  *harness.Server
	barIMSI bool
}

// start runs an S-CSCF with a subscriber for each radio.
func (n imsNetwork) start(t *testing.T, specs ...radioSpec) (radios []*imsRadio) {
	var subscribers []hss.Subscriber
	for i, spec := range specs {
		subscribers = append(subscribers, hss.Subscriber{
			IMSI: fmt.Sprintf("00101%010d", i), MSISDN: fmt.Sprintf("+155501%02d", i), Password: harness.Unique(),
			BarIMSI: spec.barIMSI, IFC: strings.Replace(n.ifc, n.serverName, "sip:"+spec.server.SIP.String(), 1),
		})
	}
	core := startSCSCF(t, subscribers...)
	for i, spec := range specs {
		radios = append(radios, core.newRadio(spec.server, subscribers[i]))
	}
	return radios
}

func checkRegistrationAtSCSCF(t *testing.T, r *imsRadio, method string) {
	r.logOn(method)
	// Kamailio delivers to a barred identity, but TS 24.229 5.4.3.3 has an S-CSCF refuse that.
	configuration := r.Await("location configuration", func(m *harness.Message) bool { return m.Method() == "MESSAGE" })
	if r.subscriber.BarIMSI && strings.Contains(configuration.Get("To"), r.subscriber.IMSI) {
		t.Errorf("mcxd sent this to the barred identity:\n%s", configuration)
	}

	watch := r.Subscribed("presence", r.originate(r.Watch(r.User), 200))
	r.affiliate()
	for watch.Next(); !watch.Presence().State.Equal(harness.State{r.ID: {r.group}}); {
		watch.Next()
	}

	for step, expires := range map[string]string{"a query": onlyQuery, "a refresh": expiresInAWeek} {
		r.register("", expires)
		time.Sleep(time.Second) // for whatever follows mcxd's 200
		if !r.isAffiliated() {
			t.Fatalf("%s ended the affiliation", step)
		}
	}

	// The tel URI is the same user.
	r.Identity = r.subscriber.TelIdentity()
	r.originate(r.Affiliate(harness.Unique()), 200)
	r.awaitAffiliated(false)
	r.Identity = r.subscriber.MSISDNIdentity()
	r.affiliate()

	r.register("", expiresNow)
	r.awaitAffiliated(false)

	// The S-CSCF still holds the old contact and any subscription to it, and neither may end the new registration.
	r.logOn(method)
	r.affiliate()
	if time.Sleep(time.Second); !r.isAffiliated() {
		t.Error("the second registration has lost its affiliation")
	}
}

// longestExpiry is the S-CSCF's max_expires of 60 s, the 90 s between its searches for expired contacts, and a margin.
const longestExpiry = 170 * time.Second

func checkExpiryAtSCSCF(t *testing.T, network imsNetwork) {
	server, restarted, unsubscribed := startBehindSCSCF(t, true), startBehindSCSCF(t, true), startBehindSCSCF(t, false)
	radios := network.start(t, radioSpec{unsubscribed, true}, radioSpec{server, true},
		radioSpec{server, false}, radioSpec{server, true}, radioSpec{restarted, false},
		radioSpec{server, false}, radioSpec{server, true}, radioSpec{restarted, true})
	unwatched, refreshing, silent, refreshedOnce := radios[0], radios[1], radios[2:], radios[2:5]
	for i, r := range radios {
		r.logOn([]string{"REGISTER", "PUBLISH"}[i%2])
		r.affiliate()
		if r.watchRegistration(); r != unwatched {
			r.awaitAccepted("NOTIFY", 0)
		}
	}
	restarted.Restart()
	time.Sleep(2 * time.Second) // so that the refresh changes the time of expiry
	for _, r := range refreshedOnce {
		r.register("", expiresInAWeek)
	}

	deadline := time.Now().Add(longestExpiry)
	for time.Now().Before(deadline) && slices.ContainsFunc(silent, (*imsRadio).isAffiliated) {
		refreshing.register("", expiresInAWeek)
		time.Sleep(3 * time.Second)
		for _, r := range radios {
			if !r.isAffiliated() && r.isRegistered() {
				t.Fatalf("%s lost its affiliation while it was registered", r.Identity)
			}
		}
	}

	for _, r := range silent {
		if r.isAffiliated() {
			t.Errorf("%s is still affiliated %s after its registration expired", r.Identity, time.Since(r.expiry))
		}
	}
	if !refreshing.isAffiliated() {
		t.Error("the radio that kept refreshing has lost its affiliation")
	}
	if unwatched.isRegistered() || !unwatched.isAffiliated() {
		t.Error("without sip.reg_event, the affiliation should have outlived the registration")
	}
}
