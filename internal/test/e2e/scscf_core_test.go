package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/hss"
	"mcxd/internal/test/testenv"
)

// scscf is testdata/kamailio/scscf.cfg with its HSS.
type scscf struct {
	t       *testing.T
	address netip.AddrPort
	logFile string
}

// startSCSCF waits until the S-CSCF is connected to the HSS. Unlike startInterop, it lets the program run for minutes.
func startSCSCF(t *testing.T, subscribers ...hss.Subscriber) *scscf {
	t.Helper()
	program, folder, host := testenv.Program(t, "kamailio"), t.TempDir(), netip.MustParseAddr(kamailioHost)
	s := &scscf{t, netip.AddrPortFrom(host, harness.ReservePorts(t, host)+1), filepath.Join(folder, "log")}
	hssPort := hss.Start(t, subscribers...).Addr.Port()
	files := filepath.Join(testenv.Root(), "testdata", "kamailio")
	peers, err := os.ReadFile(filepath.Join(files, "DiameterPeer.xml"))
	mustSucceed(t, err)
	peers = []byte(strings.ReplaceAll(string(peers), "HSS_PORT", fmt.Sprint(hssPort)))
	mustSucceed(t, os.WriteFile(filepath.Join(folder, "DiameterPeer.xml"), peers, 0o600))
	log, err := os.Create(s.logFile)
	mustSucceed(t, err)
	defer log.Close()

	cmd := exec.Command(program, "-f", filepath.Join(files, "scscf.cfg"), "-DD", "-E", "-Y", folder, "-w", folder,
		"-l", s.address.String(),
		"-A", fmt.Sprintf("ADDRESS=%q", s.address), "-A", fmt.Sprintf(`URI="sip:%s"`, s.address))
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = folder, log, log, &syscall.SysProcAttr{Setpgid: true}
	mustSucceed(t, cmd.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("the S-CSCF wrote:\n%s", s.log())
		}
	})

	probe := s.newAgent().NewClient(harness.Services[0], "probe", "probe")
	if !harness.Eventually(func() bool {
		time.Sleep(100 * time.Millisecond)
		options := probe.Request("OPTIONS")
		options.Start = fmt.Sprintf("OPTIONS sip:%s SIP/2.0", s.address)
		response, err := s.exchange(options, time.Second)
		return err == nil && response.Status() == 200
	}) {
		t.Fatal("the S-CSCF is not ready; it needs the Debian packages kamailio-{ims,presence}-modules")
	}
	return s
}

func mustSucceed(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// exchange sends a request from a socket of its own. An Agent would fail the test on the S-CSCF's answer to
// a query, which has an empty Contact.
func (s *scscf) exchange(request *harness.Message, timeout time.Duration) (*harness.Message, error) {
	conn, err := net.Dial("udp", s.address.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	if _, err := conn.Write([]byte(request.String())); err != nil {
		return nil, err
	}
	buffer := make([]byte, 1<<16)
	n, err := conn.Read(buffer)
	if err != nil {
		return nil, err
	}
	return ua.Parse(string(buffer[:n])), nil
}

func (s *scscf) log() string {
	text, err := os.ReadFile(s.logFile)
	if err != nil {
		s.t.Error(err)
	}
	return string(text)
}

// answersOfServer lists mcxd's final responses to the S-CSCF's requests with a method about a subscriber.
func (s *scscf) answersOfServer(method string, about hss.Subscriber) (answers []*harness.Message) {
	for entry := range strings.SplitSeq(s.log(), "<script>: ") {
		flow, text, _ := strings.Cut(entry, "\n")
		if !harness.Match("rcv * 127.0.0.1 > *", flow) {
			continue
		}
		m := ua.Parse(text)
		parties := m.Get("From") + m.Get("To")
		if m.Status() >= 200 && strings.HasSuffix(m.Get("CSeq"), method) &&
			(strings.Contains(parties, about.IMSI) || strings.Contains(parties, about.MSISDN)) {
			answers = append(answers, m)
		}
	}
	return answers
}

// radioSide is the ua.Server of an agent that talks only to the S-CSCF.
type radioSide struct {
	ua.Server
	address netip.AddrPort
}

func (r radioSide) NextHop(harness.Transport, string) netip.AddrPort { return r.address }

func (s *scscf) newAgent() *harness.Agent {
	agent := ua.NewAgent(s.t, radioSide{address: s.address}, harness.UDPAndTCP, nil)
	s.t.Cleanup(agent.Close)
	return agent
}
