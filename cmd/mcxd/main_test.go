package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/testenv"
)

// asCommand makes the test binary behave as mcxd.
const asCommand = "RUN_AS_MCXD=1"

func TestMain(m *testing.M) {
	if name, want, _ := strings.Cut(asCommand, "="); os.Getenv(name) == want {
		main()
		return
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// command runs in the folder, with free ports and none of the user's settings.
func command(t *testing.T, folder, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = folder
	cmd.Env = []string{asCommand, "MCXD_SIP=127.0.0.1:0", "MCXD_HTTP=127.0.0.1:0", "GORACE=atexit_sleep_ms=0"}
	return cmd
}

func mcxd(t *testing.T, folder string, args ...string) *exec.Cmd {
	return command(t, folder, must(os.Executable()), args...)
}

// succeeds returns the output of a command, which must exit with 0 and write nothing to stderr.
func succeeds(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || stderr.Len() > 0 {
		t.Fatalf("%v: %v: %s", cmd.Args[1:], err, &stderr)
	}
	return string(out)
}

func fails(t *testing.T, cmd *exec.Cmd, want string) {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, _ := cmd.Output()
	line := regexp.MustCompile(`^mcxd: .*` + regexp.QuoteMeta(want) + `.*\n$`)
	if cmd.ProcessState.ExitCode() != 1 || len(out) > 0 || !line.MatchString(stderr.String()) {
		t.Errorf("%v: %v, stdout %q, stderr %q; want one line with %q",
			cmd.Args[1:], cmd.ProcessState, out, &stderr, want)
	}
}

type server struct {
	*exec.Cmd
	stdout, stderr *bufio.Scanner
	http           string
}

func startServer(t *testing.T, folder string, args ...string) *server {
	t.Helper()
	s := &server{Cmd: mcxd(t, folder, append([]string{"serve"}, args...)...)}
	s.stdout, s.stderr = bufio.NewScanner(must(s.StdoutPipe())), bufio.NewScanner(must(s.StderrPipe()))
	if err := s.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Wait() }) // The end of the test has killed it.
	s.http = await(t, s.stdout, `^  XCAP   http://(.*)/xcap-root$`)
	return s
}

// await reads up to a line that matches, and returns the pattern's last group.
func await(t *testing.T, lines *bufio.Scanner, pattern string) string {
	t.Helper()
	for lines.Scan() {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(lines.Text()); match != nil {
			return match[len(match)-1]
		}
	}
	t.Fatalf("no line matches %s", pattern)
	return ""
}

func (s *server) signal(t *testing.T, signal os.Signal) {
	t.Helper()
	if err := s.Process.Signal(signal); err != nil {
		t.Fatal(err)
	}
}

func verify(t *testing.T, data, output string) *token.Claims {
	t.Helper()
	verifier := token.NewVerifier(must(token.OpenKey(data)), nil, zerolog.Nop())
	defer verifier.Close()
	claims, err := verifier.Verify(strings.TrimSuffix(output, "\n"))
	if err != nil || strings.Count(output, "\n") != 1 {
		t.Fatalf("%v: %q", err, output)
	}
	return claims
}

func TestToken(t *testing.T) {
	folder := t.TempDir()
	data := filepath.Join(folder, "mcxd-data")
	for id, want := range map[string]ident.User{
		"alice": "sip:alice@x", "sip:alice": "sip:alice@x",
		"bob@Y": "sip:bob@y", "sip:bob@y": "sip:bob@y", "tel:+123": "tel:+123",
	} {
		claims := verify(t, data, succeeds(t, mcxd(t, folder, "token", "--domain", "x", id)))
		if claims.Users[service.MCData] != want || claims.Admin ||
			time.Until(claims.Expires).Round(time.Hour) != 24*time.Hour {
			t.Errorf("%s: got %+v", id, claims)
		}
	}
	claims := verify(t, data, succeeds(t, mcxd(t, folder, "token", "alice", "--admin", "--lifetime", "2h")))
	if !claims.Admin || time.Until(claims.Expires).Round(time.Hour) != 2*time.Hour {
		t.Errorf("got %+v", claims)
	}
}

func TestPastedTokenCommandBesideTheServer(t *testing.T) {
	folder := t.TempDir()
	const data = `it's "my" $data`
	s := startServer(t, folder, "--demo", "--data", data, "--domain", "x")
	pasted := await(t, s.stdout, `TOKEN=.*`)
	printed := succeeds(t, command(t, folder, "sh", "-c", pasted+`; echo "$TOKEN"`))
	claims := verify(t, filepath.Join(folder, data), printed)
	if claims.Users[service.MCPTT] != "sip:alice@x" {
		t.Errorf("got %+v", claims)
	}
}

func TestOneServerAtATime(t *testing.T) {
	folder := t.TempDir()
	for _, signal := range []os.Signal{syscall.SIGTERM, os.Interrupt} {
		s := startServer(t, folder)
		fails(t, mcxd(t, folder, "serve", "--http", s.http), "/mcxd-data is in use by another mcxd")
		fails(t, mcxd(t, folder, "serve", "--http", s.http, "--data", "other"), "another port with --http")
		s.signal(t, signal)
		if err := s.Wait(); err != nil {
			t.Errorf("after %v: %v", signal, err)
		}
	}
}

func TestSecondSignal(t *testing.T) {
	s := startServer(t, t.TempDir())
	// The response to a later request shows that the unfinished one was accepted.
	var conn net.Conn
	for _, ending := range []string{"", "\r\n"} {
		conn = must(net.Dial("tcp", s.http))
		defer conn.Close()
		must(io.WriteString(conn, "GET /healthz HTTP/1.1\r\nHost: x\r\n"+ending))
	}
	await(t, bufio.NewScanner(conn), "200 OK")
	s.signal(t, syscall.SIGTERM)
	await(t, s.stderr, "shutting down")
	s.signal(t, syscall.SIGTERM)
	if err := s.Wait(); s.ProcessState.ExitCode() != 1 {
		t.Errorf("got %v, want exit status 1", err)
	}
}

func TestMistakes(t *testing.T) {
	folder := t.TempDir()
	for want, args := range map[string][]string{
		"Did you mean this? serve":                {"serv"},
		"unknown flag: --port: see mcxd serve":    {"serve", "--port", "1"},
		`serve takes only flags, not "demo"`:      {"serve", "demo"},
		"--http: http.listen 0.0.0.0:0 is beyond": {"serve", "--demo", "--http", ":0"},
		"absent.yaml":                         {"serve", "--config", "absent.yaml"},
		"token takes one user ID":             {"token"},
		"sip:a b@mcx.example":                 {"token", "a b"},
		`--lifetime: "-1h" is not a duration`: {"token", "alice", "--lifetime=-1h"},
	} {
		fails(t, mcxd(t, folder, args...), want)
	}
	if left := must(os.ReadDir(folder)); len(left) > 0 {
		t.Errorf("a mistake left %v behind", left)
	}
}

func TestVersion(t *testing.T) {
	got := succeeds(t, mcxd(t, t.TempDir(), "--version"))
	if !regexp.MustCompile(`^mcxd \S+ go1.*\n$`).MatchString(got) {
		t.Errorf("got %q", got)
	}
}

func TestShellCommand(t *testing.T) {
	for program, want := range map[string]string{
		"/tmp/go-build123/b001/exe/mcxd":                    "go run ./cmd/mcxd",
		"/cache/ab/" + strings.Repeat("ab", 32) + "-d/mcxd": "go run ./cmd/mcxd",
		"./mcxd":        "./mcxd",
		"/my apps/mcxd": "'/my apps/mcxd'",
	} {
		if got := shellCommand(program); got != want {
			t.Errorf("%s: got %s, want %s", program, got, want)
		}
	}
}

func TestManualHasEveryFlag(t *testing.T) {
	var manual string
	for _, page := range must(filepath.Glob(filepath.Join(testenv.Root(), "docs", "*.md"))) {
		manual += string(must(os.ReadFile(page)))
	}
	root := newRootCommand()
	root.InitDefaultHelpFlag()
	root.InitDefaultVersionFlag()
	for queue := []*cobra.Command{root}; len(queue) > 0; queue = append(queue[1:], queue[0].Commands()...) {
		queue[0].Flags().VisitAll(func(flag *pflag.Flag) {
			if !regexp.MustCompile("(?m)^\\| [^|]*`--" + flag.Name + "[ `]").MatchString(manual) {
				t.Errorf("no page in docs has a row for %s --%s", queue[0].CommandPath(), flag.Name)
			}
		})
	}
}
