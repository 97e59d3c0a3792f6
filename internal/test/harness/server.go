package harness

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"mcxd/internal/conformance/httpua"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/test/testenv"
)

// Options says how to run a Server. The zero value is an empty system on 127.0.0.1.
type Options struct {
	Domain string // if it is not Domain
	Demo   bool
	IPv6   bool // listen on ::1
	TLS    bool // listen for SIP over TLS too
	Split  bool // run the GMS as a process of its own
	// OpenFiles, unless it is 0, is the limit of ulimit -n.
	OpenFiles int
	// Database is the URL of a new one, on which to run two nodes.
	Database string
	// Settings go into the YAML file: a dotted key, and its value in YAML.
	Settings map[string]string
}

// Server is an mcxd process. It is stopped when the test ends. A race report, a
// panic or an error in its log then fails the test.
type Server struct {
	Domain    string
	SIP, SIPS netip.AddrPort
	HTTPS     netip.AddrPort     // with the setting http.tls.listen
	HTTP      string             // such as http://127.0.0.1:40000
	XCAP      string             // the XCAP root, with no slash at its end
	Data      string             // the data folder
	Config    string             // the YAML file
	Authority *testenv.Authority // with Options.TLS, the root that both sides trust
	// GMS is set with Options.Split. HTTP requests and subscriptions to documents
	// then go there, and all else is about the MC service server's process.
	GMS *Server
	// Other is the second node, with Options.Database.
	Other *Server

	httpua.Admin

	t          testing.TB
	demo       bool
	openFiles  int
	settings   map[string]string
	web        *http.Client
	adminToken string
	agents     []*Agent
	relays     []func() // each closes one
	log        *ServerLog

	process *os.Process
	exited  chan error
}

// Start runs a server on free ports and a new data folder, and waits until it is ready.
func Start(t testing.TB, options Options) *Server {
	t.Helper()
	if options.Database != "" {
		nodes := StartNodes(t, options.Database, 2, options)
		nodes[0].Other = nodes[1]
		return nodes[0]
	}
	if options.Split {
		return startSplit(t, options)
	}
	s := prepare(t, options)
	check(t, s.launch())
	return s
}

func prepare(t testing.TB, options Options) *Server {
	t.Helper()
	domain := cmp.Or(options.Domain, Domain)
	folder, anyPort := t.TempDir(), `"127.0.0.1:0"`
	if options.IPv6 {
		needIPv6(t)
		anyPort = `"[::1]:0"`
	}
	s := &Server{
		t: t, log: &ServerLog{}, Domain: domain, demo: options.Demo, openFiles: options.OpenFiles,
		Data: filepath.Join(folder, "data"), Config: filepath.Join(folder, "mcxd.yaml"),
		settings: map[string]string{
			"data": "data", "domain": domain, "log.format": "json", "sip.listen": anyPort, "http.listen": anyPort,
		},
		web: &http.Client{Timeout: ua.Timeout, Transport: &http.Transport{}},
	}
	if options.TLS {
		s.Authority = testenv.NewAuthority(t)
		own := s.Authority.Issue(t, domain)
		maps.Copy(s.settings, map[string]string{
			"sip.tls.listen": anyPort, "sip.tls.cert": own.CertFile, "sip.tls.key": own.KeyFile,
			"sip.tls.ca": s.Authority.CertFile,
		})
	}
	maps.Copy(s.settings, options.Settings)
	s.Admin = httpua.NewAdmin(t, s)
	t.Cleanup(s.finish)
	return s
}

// Set changes a setting for the next Restart.
func (s *Server) Set(key, value string) { s.settings[key] = value }

// Restart runs the server again on the same folder and ports, after a Kill if it still runs.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	var err error
	Eventually(func() bool { // a connection of another test may have been given one of the ports
		err = s.launch()
		return err == nil || !strings.Contains(err.Error(), "in use")
	})
	check(s.t, err)
}

// RestartOn is Restart on a copy of a folder of testdata/stores.
func (s *Server) RestartOn(name string) {
	s.t.Helper()
	s.Kill()
	folder := filepath.Join(s.Data, "store")
	check(s.t, os.RemoveAll(folder))
	check(s.t, os.CopyFS(folder, os.DirFS(filepath.Join(testenv.Root(), "testdata", "stores", name))))
	s.Restart()
}

// Kill ends the server with SIGKILL.
func (s *Server) Kill() { _ = s.end(syscall.SIGKILL) }

// Pause stops the process where it is, as a stalled machine would.
func (s *Server) Pause() {
	check(s.t, s.process.Signal(syscall.SIGSTOP))
	if !Eventually(func() bool { // its threads run on for a moment
		var status syscall.WaitStatus
		pid, _ := syscall.Wait4(s.process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
		return pid > 0
	}) {
		s.t.Error("the server has not stopped")
	}
}

// Resume undoes Pause.
func (s *Server) Resume() { check(s.t, s.process.Signal(syscall.SIGCONT)) }

// Reload sends SIGHUP, and waits until the server has read its certificates.
func (s *Server) Reload() {
	s.t.Helper()
	check(s.t, s.process.Signal(syscall.SIGHUP))
	s.AwaitLog(Fields{"message": "reloaded the certificates"})
}

// Stop ends the server with SIGTERM, on which it must exit with 0.
func (s *Server) Stop() {
	s.t.Helper()
	if err := s.end(syscall.SIGTERM); err != nil {
		s.t.Errorf("mcxd did not shut down cleanly: %v", err)
	}
}

// Command prepares another run of the binary, which the user's MCXD_* variables do not reach.
func (s *Server) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(Binary(s.t), args...)
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0"}
	return cmd
}

func (s *Server) launch() error {
	var yaml strings.Builder
	for key, value := range s.settings {
		fmt.Fprintf(&yaml, "%s: %s\n", key, value)
	}
	cmd := s.Command("serve", "--config", s.Config, fmt.Sprint("--demo=", s.demo))
	if s.openFiles > 0 {
		script := fmt.Sprintf(`ulimit -n %d && exec "$@"`, s.openFiles)
		cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", script, "sh"}, cmd.Args...)
	}
	stdout, outErr := cmd.StdoutPipe()
	stderr, errErr := cmd.StderrPipe()
	if err := cmp.Or(outErr, errErr, os.WriteFile(s.Config, []byte(yaml.String()), 0o600)); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan error, 1)
	go func() {
		s.log.read(stderr)
		exited <- cmd.Wait()
	}()
	watchdog := time.AfterFunc(2*ua.Timeout, func() { _ = cmd.Process.Kill() })
	defer watchdog.Stop()
	if !s.readBanner(stdout) {
		return fmt.Errorf("mcxd did not start (%w): %s", <-exited, s.log.removePlainLines())
	}
	s.process, s.exited = cmd.Process, exited
	return nil
}

// readBanner learns the ports, and keeps them for a restart.
func (s *Server) readBanner(stdout io.Reader) (ready bool) {
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		words := append(strings.Fields(lines.Text()), "", "")
		switch label, value := words[0], words[1]; label {
		case "SIP":
			s.SIP, s.settings["sip.listen"] = netip.MustParseAddrPort(value), `"`+value+`"`
		case "SIPS":
			s.SIPS, s.settings["sip.tls.listen"] = netip.MustParseAddrPort(value), `"`+value+`"`
		case "XCAP":
			if s.XCAP == value { // a relay may be reading it
				continue
			}
			s.XCAP, s.HTTP = value, strings.TrimSuffix(value, "/xcap-root")
			s.settings["http.listen"] = `"` + strings.TrimPrefix(s.HTTP, "http://") + `"`
		case "XCAPS":
			address := strings.TrimSuffix(strings.TrimPrefix(value, "https://"), "/xcap-root")
			s.HTTPS, s.settings["http.tls.listen"] = netip.MustParseAddrPort(address), `"`+address+`"`
		case "Data":
			return true
		}
	}
	return false
}

func (s *Server) end(signal os.Signal) error {
	process := s.process
	if process == nil {
		return nil
	}
	s.web.CloseIdleConnections()
	_ = process.Signal(signal) // if it has died, its exit status says so
	_ = process.Signal(syscall.SIGCONT)
	watchdog := time.AfterFunc(ua.Timeout, func() { _ = process.Kill() })
	defer watchdog.Stop()
	err := <-s.exited
	s.process = nil
	for _, a := range s.agents {
		a.ForgetConnection(s.SIP)
		a.ForgetConnection(s.SIPS)
	}
	return err
}

// finish frees the agents' ports last, so that the server never sends to another test.
func (s *Server) finish() {
	s.Stop()
	for _, a := range s.agents {
		a.Close()
	}
	for _, closeRelay := range s.relays {
		closeRelay()
	}
	s.log.Check(s.t)
}

func needIPv6(t testing.TB) {
	t.Helper()
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		testenv.Missing(t, "IPv6 on loopback")
	}
	probe.Close()
}
