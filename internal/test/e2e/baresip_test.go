package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// startBaresip runs baresip as bob, with presence and without audio. It traces its SIP.
func startBaresip(t *testing.T, s *harness.Server) *interopProcess {
	t.Helper()
	program, folder := testenv.Program(t, "baresip"), t.TempDir()
	// baresip resolves no name here, but without this it would use the system's name servers.
	resolver, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = resolver.Close() })
	for name, content := range map[string]string{
		"config": fmt.Sprintf("sip_listen 127.0.0.1:0\nnet_interface 127.0.0.1\ndns_server %s\nmodule_path %s\n",
			resolver.LocalAddr(), filepath.Join(filepath.Dir(program), "..", "lib", "baresip", "modules")) +
			"module_tmp account.so\nmodule_app contact.so\nmodule_app presence.so\n",
		"accounts": fmt.Sprintf(`<%s>;auth_pass=bob-demo;outbound="sip:%s";regint=600;pubint=600`+"\n",
			harness.URI("bob"), s.SIP),
		"contacts": "<" + harness.URI("alice") + ">;presence=p2p\n",
	} {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return startInterop(t, folder, []string{"HOME=" + folder}, program, "-4", "-s", "-f", folder)
}

func TestBaresipRegistersAndItsPresenceIsRefused(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true})
	radio := s.NewAgent(harness.UDP).NewClient("mcptt", "bob", "radio")
	radio.LogOn()
	radio.Do(radio.Affiliate("1", harness.URI("fire-north")), 200)
	affiliated := harness.State{radio.User: {radio.ID}}
	radioOnly := func() bool { return !strings.Contains(bindingsOf(s, "bob"), "\n") }

	phone := startBaresip(t, s)
	for _, method := range []string{"PUBLISH", "SUBSCRIBE"} {
		s.AwaitLog(harness.Fields{"method": method, "status": "403", "user": radio.User})
	}
	if !harness.Eventually(func() bool { return !radioOnly() }) {
		t.Fatal("baresip has not registered")
	}
	s.AwaitAffiliated("mcptt", harness.URI("fire-north"), affiliated)

	if err := phone.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	trace := phone.finish(0, "*Authorization: Digest*")
	needInOrder(t, trace, "this is no MC request", ";expires=0")
	if strings.Contains(trace, "NOTIFY sip:") {
		t.Errorf("baresip was notified:\n%s", trace)
	}
	if !harness.Eventually(radioOnly) {
		t.Errorf("baresip has not de-registered:\n%s", bindingsOf(s, "bob"))
	}
	s.AwaitAffiliated("mcptt", harness.URI("fire-north"), affiliated)
}
