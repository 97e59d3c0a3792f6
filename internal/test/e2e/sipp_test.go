package e2e

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// sippScript runs scripts/sipp.sh, as a user would.
type sippScript struct {
	t   *testing.T
	env []string
}

func newSIPpScript(t *testing.T, server string, env ...string) sippScript {
	t.Helper()
	testenv.Program(t, "sipp")
	return sippScript{t, append([]string{"PATH=" + os.Getenv("PATH"), "SERVER=" + server, "WAIT=15"}, env...)}
}

// with sets more variables.
func (s sippScript) with(env ...string) sippScript {
	return sippScript{s.t, append(s.env[:len(s.env):len(s.env)], env...)}
}

// start runs a command line such as "affiliate bob". Its working folder, which
// is also its TMPDIR, must be empty afterwards.
func (s sippScript) start(line string) *interopProcess {
	s.t.Helper()
	folder := s.t.TempDir()
	s.t.Cleanup(func() {
		if left, _ := os.ReadDir(folder); len(left) > 0 {
			s.t.Errorf("sipp.sh %s left %v", line, left)
		}
	})
	args := strings.Fields(line)
	if strings.HasSuffix(args[0], ".xml") {
		args[0] = filepath.Join(testenv.Root(), args[0])
	}
	script := filepath.Join(testenv.Root(), "scripts", "sipp.sh")
	return startInterop(s.t, folder, s.with("TMPDIR="+folder).env, script, args...)
}

// pass runs a scenario that must pass, and returns the transcript.
func (s sippScript) pass(line string) string {
	s.t.Helper()
	return s.start(line).finish(0, "*\nPASSED: *")
}

// fail runs a scenario that must fail with that cause, in which * matches any text.
func (s sippScript) fail(line, cause string) {
	s.t.Helper()
	s.start(line).finish(1, "*\nFAILED: *: "+cause+"\n")
}

// interopProcess is a running third-party program, with its output so far.
type interopProcess struct {
	t      *testing.T
	cmd    *exec.Cmd
	output *bufio.Reader
	seen   string
}

// startInterop starts a program that is killed, with its children, when the test ends or it hangs.
func startInterop(t *testing.T, folder string, env []string, program string, args ...string) *interopProcess {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 4*harness.Timeout)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = folder, env, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	output, err := cmd.StdoutPipe()
	if cmd.Stderr = cmd.Stdout; err == nil {
		err = cmd.Start()
	}
	p := &interopProcess{t: t, cmd: cmd, output: bufio.NewReader(output)}
	t.Cleanup(func() {
		if cancel(); cmd.Process != nil && cmd.ProcessState == nil {
			if p.wait(); t.Failed() {
				t.Logf("%s wrote:\n%s", program, p.seen)
			}
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// await reads up to a line that has the text.
func (p *interopProcess) await(text string) {
	p.t.Helper()
	for {
		line, err := p.output.ReadString('\n')
		if p.seen += line; strings.Contains(line, text) {
			return
		}
		if err != nil {
			p.t.Fatalf("%s ended without writing %q", p.cmd, text)
		}
	}
}

func (p *interopProcess) wait() {
	rest, _ := io.ReadAll(p.output)
	p.seen += string(rest)
	_ = p.cmd.Wait() // the status is in ProcessState
}

// finish waits for the program to exit, and checks its status and that its output matches the pattern.
func (p *interopProcess) finish(status int, pattern string) string {
	p.t.Helper()
	if p.wait(); p.cmd.ProcessState.ExitCode() != status || !harness.Match(pattern, p.seen) {
		p.t.Fatalf("%s: want status %d and %q, got %s and:\n%s", p.cmd, status, pattern, p.cmd.ProcessState, p.seen)
	}
	return p.seen
}

// needInOrder fails the test unless the transcript contains the pieces in order.
func needInOrder(t *testing.T, transcript string, pieces ...string) {
	t.Helper()
	if !harness.Match("*"+strings.Join(pieces, "*")+"*", transcript) {
		t.Fatalf("want %q in:\n%s", pieces, transcript)
	}
}

// bindingsOf asks the registrar for a demo user's Contacts.
func bindingsOf(s *harness.Server, user string) string {
	c := s.NewAgent(harness.UDP).NewClient("mcptt", user, "query")
	return strings.Join(c.Do(c.Register("").Set("Contact", ""), 200).All("Contact"), "\n")
}

// sippClient is the client ID that these tests give to SIPp.
const sippClient = "urn:uuid:6f1c0d1e-0000-4000-8000-00000000000a"

// needSIPpIn waits until exactly these users are affiliated to the group, each at sippClient.
func needSIPpIn(s *harness.Server, group string, users ...string) {
	want := harness.State{}
	for _, user := range users {
		want[harness.URI(user)] = []string{sippClient}
	}
	s.AwaitAffiliated("mcptt", harness.URI(group), want)
}

func putSampleGroup(t *testing.T, s *harness.Server, name string) {
	t.Helper()
	body, err := os.ReadFile(filepath.Join(testenv.Root(), "testdata", "documents", name))
	if err != nil {
		t.Fatal(err)
	}
	s.Put("org.openmobilealliance.groups/users/"+harness.URI("alice")+"/"+name, harness.GroupType, string(body))
}

// withSIPp runs a test on UDP and on TCP, each against a new demo server.
func withSIPp(t *testing.T, test func(*testing.T, *harness.Server, sippScript)) {
	t.Parallel()
	for _, transport := range []string{"udp", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			s := harness.Start(t, harness.Options{Demo: true})
			test(t, s, newSIPpScript(t, s.SIP.String(), "TRANSPORT="+transport, "CLIENT="+sippClient))
		})
	}
}

func TestSIPpRegisters(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		sipp.with("PASSWORD=wrong").fail("register bob", "the server answered 403 *password is wrong*")
		if got := bindingsOf(s, "bob"); got != "" {
			t.Fatalf("a wrong password registered %s", got)
		}
		needInOrder(t, sipp.pass("register bob"), "--> REGISTER", "<-- 401", "--> REGISTER", "<-- 200")
		needInOrder(t, bindingsOf(s, "bob"), "<sip:bob@127.0.0.1:", sippClient)

		sipp.pass("affiliate bob")
		needSIPpIn(s, "fire-north", "bob")
		sipp.pass("deregister bob")
		needSIPpIn(s, "fire-north")
		if got := bindingsOf(s, "bob"); got != "" {
			t.Fatalf("still registered: %s", got)
		}
	})
}

func TestSIPpAuthorises(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		s.Set("tokens.required", "true")
		s.Restart()
		sipp.with("TOKEN=forged").fail("authorise", "the server answered 403 *101 service authorisation failed*")
		sipp.fail("affiliate", "the server answered 404 *141 user unknown*")

		needInOrder(t, sipp.with("TOKEN="+s.Token(harness.URI("alice"))).pass("authorise"),
			"<-- MESSAGE", "<Configuration", "--> 200")
		sipp.pass("affiliate")
		needSIPpIn(s, "fire-north", "alice")
	})
}

func TestSIPpAffiliatesAndDeaffiliates(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		sipp.fail("affiliate alice patrol", "expected 'sip:patrol@mcx.example affiliated', but got *")
		putSampleGroup(t, s, "group.xml")
		sipp.fail("affiliate carol patrol", "expected 'sip:patrol@mcx.example affiliated', but got *")
		needSIPpIn(s, "patrol")

		needInOrder(t, sipp.pass("affiliate alice patrol"), "--> PUBLISH", "<-- 200", "<-- NOTIFY",
			`group="sip:patrol@mcx.example" status="affiliated"`)
		needSIPpIn(s, "patrol", "alice")
		sipp.with("MCID=alice").fail("deaffiliate bob", "the server answered 403 *")
		sipp.pass("deaffiliate alice")
		needSIPpIn(s, "patrol")
	})
}

func TestSIPpAcceptsANotifyThatOvertakesIts200(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, quietDemo)
	sipp := newSIPpScript(t, s.WithLateResponses().String(), "CLIENT="+sippClient)
	needInOrder(t, sipp.pass("affiliate"), "--> PUBLISH", "<-- NOTIFY", "<-- 200")
	needSIPpIn(s, "fire-north", "alice")
	sipp.pass("deaffiliate")
	needSIPpIn(s, "fire-north")
}

func TestSIPpWatchesAGroup(t *testing.T) {
	withSIPp(t, func(_ *testing.T, s *harness.Server, sipp sippScript) {
		sipp.fail("watch bob", "the server answered 403 *on-network-allow-getting-affiliation-list*")
		bob := s.NewAgent(harness.UDP).NewClient("mcptt", "bob", "radio")
		bob.LogOn()
		watch := sipp.with("WAIT=2").start("watch")
		watch.await("</presence>")
		bob.Do(bob.Affiliate("1", harness.URI("fire-north")), 200)
		watch.finish(0,
			`*</presence>*<-- NOTIFY*<tuple id="sip:bob@mcx.example">*`+bob.ID+"*terminated*\nPASSED: watch\n")
	})
}

func TestSIPpChangesAnotherUser(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		sipp.fail("remote-mandatory", "sip:bob@mcx.example has no client that is logged on")
		sipp.fail("remote-negotiated", "the server answered 480 *")

		target := sipp.start("remote-accept bob")
		target.await("<-- 200")
		sipp.fail("remote-negotiated carol", "the server answered 403 *")
		sipp.pass("remote-negotiated alice fire-south")
		needInOrder(t, target.finish(0, "*\nPASSED: *"),
			"<-- MESSAGE", harness.URI("alice"), "<command-list", "--> PUBLISH")
		needSIPpIn(s, "fire-south", "bob")

		sipp.fail("remote-mandatory carol", "the server answered 403 *")
		sipp.with("CLIENT=").pass("remote-mandatory")
		needSIPpIn(s, "fire-north", "bob")
		needSIPpIn(s, "fire-south")
	})
}

func TestSIPpLeavesAnArea(t *testing.T) {
	withSIPp(t, func(t *testing.T, s *harness.Server, sipp sippScript) {
		putSampleGroup(t, s, "group-fenced.xml")
		const between = "4567131,109620"
		sipp.with("INSIDE="+between).fail("leave-area", "expected 'sip:fenced@mcx.example affiliated', but got *")
		sipp.with("OUTSIDE="+between, "WAIT=2").fail("leave-area", "the next message did not come within 2 s")
		needSIPpIn(s, "fenced", "alice")

		needInOrder(t, sipp.pass("leave-area"), `status="affiliated"`, "<group-geo-area-ind>false")
		needSIPpIn(s, "fenced")
	})
}

// The scenario runs more often than the limits on devices and subscriptions allow, so each run must leave none behind.
func TestSIPpDefaultsWorkAgainAndAgain(t *testing.T) {
	t.Parallel()
	s := harness.Start(t, harness.Options{
		Demo: true, Settings: map[string]string{"affiliation.max_devices": "1", "sip.max_subscriptions_per_user": "2"},
	})
	sipp := newSIPpScript(t, s.SIP.String())
	for range 4 {
		sipp.pass("affiliate")
	}
	if got := s.Affiliated("mcptt", harness.URI("fire-north")); len(got[harness.URI("alice")]) != 1 {
		t.Errorf("want one client of alice, got %s", got)
	}
}

func TestSIPpScriptSaysWhyItCannotRun(t *testing.T) {
	t.Parallel()
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	sipp := newSIPpScript(t, silent.LocalAddr().String(), "WAIT=1")
	sipp.fail("affiliate", "nothing answers at *mcxd serve --demo*")
	sipp.start("afiliate").finish(2, "*no scenario afiliate*")
	sipp.start("authorise").finish(2, "*TOKEN=*")
	sipp.with("TRANSPORT=sctp").start("affiliate").finish(2, "*not udp or tcp*")

	withoutSIPp := t.TempDir()
	for _, program := range []string{"bash", "dirname"} {
		if err := os.Symlink(testenv.Program(t, program), filepath.Join(withoutSIPp, program)); err != nil {
			t.Fatal(err)
		}
	}
	sipp.with("PATH="+withoutSIPp, "CLIENT="+sippClient).start("affiliate").finish(2, "*apt install sip-tester*")
}
