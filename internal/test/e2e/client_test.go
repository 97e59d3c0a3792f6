package e2e

import (
	"bufio"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"testing"

	"mcxd/internal/test/harness"
)

func clientCommand(s *harness.Server, line string) *exec.Cmd {
	args := []string{"client", "--server", s.SIP.String(), "--timeout", harness.Timeout.String()}
	return s.Command(append(args, strings.Fields(line)...)...)
}

// needExit runs a command, checks its exit status, and returns its output.
func needExit(t *testing.T, status int, cmd *exec.Cmd) string {
	t.Helper()
	out, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != status {
		t.Fatalf("%v: the exit status is %d, want %d:\n%s", cmd.Args[1:], got, status, out)
	}
	return string(out)
}

func TestClientInEveryServiceAndTransport(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true, TLS: true})
	for svc, flags := range map[harness.Service]string{
		"mcptt":   "--password alice-demo",
		"mcvideo": "--transport tcp --token " + s.Token(harness.URI("alice")),
		"mcdata": "--transport tls --server " + s.SIPS.String() + " --ca " + s.Authority.CertFile +
			" --password alice-demo --login " + s.HTTP,
	} {
		script := "affiliate fire-north fire-south # both\nwatch fire-north; position 33.86S 151.21E\n" +
			"alert fire-north\ncancel-alert fire-north\n"
		want := []string{"logged on to " + svc.Title(), "my groups: fire-north, fire-south",
			"fire-north: affiliated: alice", "reported the position -33.8600, 151.2100",
			"raised an emergency alert", "cancelled the alert"}
		if svc != "mcdata" {
			script += "emergency fire-north\ncancel-emergency fire-north\n"
			want = append(want, "put fire-north in the emergency state", "cancelled the emergency state")
		}
		cmd := clientCommand(s, "alice --wire --service "+string(svc)+" "+flags)
		cmd.Stdin = strings.NewReader(script + "regroup both template fire-north fire-south\nremove-regroup both\n" +
			"unwatch fire-north\nde-affiliate fire-south nosuch")
		out := needExit(t, 0, cmd)
		needInOrder(t, out, append(want, "regrouped fire-north, fire-south into both", "removed the regroup",
			"no longer", "de-affiliated from fire-south\n", "was not affiliated to nosuch", "logged off")...)
		if strings.Contains(out, "eyJ") || !strings.Contains(out, "****") {
			t.Errorf("%s: a secret is not masked:\n%s", svc, out)
		}
		s.AwaitAffiliated(svc, harness.URI("fire-north"), harness.State{})
	}
}

func TestClientFailsWithTheReason(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true})
	const bob = "bob --password bob-demo "
	silent := s.NewAgent(harness.UDP).Addr.String()
	for line, want := range map[string]string{
		"bob --password guess wait 0s": "registration: refused with 403 Forbidden: the password is wrong",

		"bob --password guess --login " + s.HTTP:            "403 Forbidden: the password is wrong",
		"bob wait 0s":                                       "give --password, --token or --login",
		bob + "affiliate fire-north police":                 "leaves out police",
		bob + "regroup both template fire-north fire-south": "403 Forbidden: 160 user not authorised",
		bob + "position 91 0":                               `"91" is not degrees from 90S to 90N`,
		bob + "afiliate fire-north":                         `"afiliate" is not a command`,
		bob + "alert":                                       "write it as alert GROUP",
		bob + "--timeout 50ms --server " + silent:           "within 50ms",
	} {
		needInOrder(t, needExit(t, 1, clientCommand(s, line)), want)
	}
	s.AwaitAffiliated("mcptt", harness.URI("fire-north"), harness.State{})
}

func TestClientLogsInByABrowserAndLogsOffAtCtrlC(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true})
	cmd := clientCommand(s, "somebody --login "+s.HTTP+" affiliate fire-north wait")
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	for lines := bufio.NewScanner(out); lines.Scan(); {
		switch line := lines.Text(); {
		case strings.HasPrefix(line, "http://"):
			response, err := http.PostForm(line, url.Values{"username": {"bob"}, "password": {"bob-demo"}})
			if err != nil {
				t.Fatal(err)
			}
			response.Body.Close()
		case line == "affiliated to fire-north":
			needExit(t, 0, clientCommand(s, "carol --password carol-demo --stay --client-id urn:uuid:1 "+
				"position 1 2 alert fire-north"))
		case line == "EMERGENCY ALERT in fire-north from carol at 1.0000, 2.0000":
			_ = cmd.Process.Signal(os.Interrupt)
		}
	}
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
	s.AwaitAffiliated("mcptt", harness.URI("fire-north"), harness.State{harness.URI("carol"): {"urn:uuid:1"}})
}

func TestClientLogsOffWhenItsTerminalCloses(t *testing.T) {
	t.Parallel()
	if signal.Ignored(syscall.SIGHUP) {
		t.Skip("the client would inherit that SIGHUP is ignored")
	}
	s := harness.Start(t, harness.Options{Demo: true})
	cmd := clientCommand(s, "bob --password bob-demo --client-id urn:uuid:1 affiliate fire-north wait")
	north := harness.URI("fire-north")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	s.AwaitAffiliated("mcptt", north, harness.State{harness.URI("bob"): {"urn:uuid:1"}})
	_ = cmd.Process.Signal(syscall.SIGHUP)
	_ = cmd.Wait() // it fails if the signal came before the NOTIFY
	s.AwaitAffiliated("mcptt", north, harness.State{})
}

func TestClientThroughKamailioAsIMSCore(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{Demo: true, Settings: map[string]string{"trust": kamailioHost}})
	needInOrder(t, needExit(t, 0, clientCommand(s, "bob --server "+startKamailio(t, s, "-A", "CORE")+
		" --identity 15550100@ims.example --password ims-secret --token "+s.Token(harness.URI("bob"))+
		" affiliate fire-north emergency fire-north")),
		"my groups: fire-north", "put fire-north in the emergency state", "logged off")
}

func TestDemoPlaysItsIncident(t *testing.T) {
	t.Parallel()
	// Two demos run at once, so at least one must fall back from the default ports.
	for _, name := range []string{"one", "another"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd, folder := exec.CommandContext(t.Context(), harness.Binary(t), "demo"), t.TempDir()
			cmd.Env = []string{"TMPDIR=" + folder, "GORACE=atexit_sleep_ms=0"}
			needInOrder(t, needExit(t, 0, cmd), "logged on", "refused with 403 Forbidden: 160",
				"outside-permitted-area", "entered the area of warehouse", "EMERGENCY ALERT in fire-north from bob",
				"regrouped fire-north, fire-south into incident", "The console is at http://127.0.0.1:")
			if left, _ := os.ReadDir(folder); len(left) > 0 {
				t.Errorf("it left %v", left)
			}
		})
	}
}
