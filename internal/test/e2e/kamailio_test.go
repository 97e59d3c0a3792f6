package e2e

import (
	"fmt"
	"net"
	"path/filepath"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// kamailioHost differs from the clients' address, so that trust in it is not trust in them.
const kamailioHost = "127.0.0.2"

// startKamailio puts testdata/kamailio/proxy.cfg before the server, and gives its address.
func startKamailio(t *testing.T, s *harness.Server, args ...string) string {
	t.Helper()
	program := testenv.Program(t, "kamailio")
	free, err := net.ListenPacket("udp", kamailioHost+":0")
	if err != nil {
		testenv.Missing(t, "the loopback address "+kamailioHost)
	}
	address, folder := free.LocalAddr().String(), t.TempDir()
	_ = free.Close()
	startInterop(t, folder, nil, program, append(args,
		"-f", filepath.Join(testenv.Root(), "testdata", "kamailio", "proxy.cfg"), "-DD", "-E", "-Y", folder, "-m", "16",
		"-l", "udp:"+address, "-A", fmt.Sprintf("SERVER=%q", s.SIP))...,
	).await("proxy is ready")
	return address
}

func TestKamailioAsIMSCore(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true, Settings: map[string]string{"trust": kamailioHost}})
	core := startKamailio(t, s, "-A", "CORE")
	sipp := newSIPpScript(t, core, "DOMAIN=ims.example", "PASSWORD=ims-secret", "PSI="+harness.URI("mcptt"),
		"MCID="+harness.URI("bob"), "CLIENT="+sippClient, "TOKEN="+s.Token(harness.URI("bob")))

	// The scenario also checks the NOTIFY after a refresh in the dialog.
	needInOrder(t, sipp.pass("testdata/kamailio/client.xml 15550100 "+harness.URI("fire-north")),
		"<-- MESSAGE", "Via: SIP/2.0/UDP "+core, "To: <sip:15550100@ims.example>", "<Configuration",
		"<-- NOTIFY", "Via: SIP/2.0/UDP "+core, `entity="sip:bob@mcx.example"`, `status="affiliated"`)
	needSIPpIn(s, "fire-north", "bob")

	// Another subscriber of the core has shown no token, and is nobody.
	sipp.fail("deaffiliate 15550199", "the server answered 404 *141 user unknown*")
	needSIPpIn(s, "fire-north", "bob")

	sipp.pass("deregister 15550100")
	needSIPpIn(s, "fire-north")
}

func TestKamailioAsUntrustedProxy(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true})
	proxy := startKamailio(t, s)
	sipp := newSIPpScript(t, proxy, "CLIENT="+sippClient)

	sipp.with("PASSWORD=wrong").fail("register", "the server answered 403 *")
	needInOrder(t, sipp.with("VERBOSE=1").pass("register"), "<-- 200", "Path: <sip:"+proxy)
	needInOrder(t, sipp.with("TOKEN="+s.Token(harness.URI("alice"))).pass("authorise"), "<-- MESSAGE",
		"Via: SIP/2.0/UDP "+proxy)
	needInOrder(t, sipp.pass("affiliate"), "<-- NOTIFY", "Via: SIP/2.0/UDP "+proxy)
	needSIPpIn(s, "fire-north", "alice")
	needInOrder(t, sipp.with("VERBOSE=1").pass("emergency-call"), "<-- 200", "Record-Route: <sip:"+proxy,
		"--> ACK", "--> BYE", "<-- 200")

	sipp.with("TARGET=alice").pass("testdata/kamailio/impostor.xml bob fire-south")
	needSIPpIn(s, "fire-north", "alice")
	needSIPpIn(s, "fire-south")
}
