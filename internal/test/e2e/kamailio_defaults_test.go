package e2e

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

var watchedGroup = harness.URI("watched")

// proxied is a server that agents reach through a proxy.
type proxied struct {
	*harness.Server
	proxy netip.AddrPort
}

func (p proxied) NextHop(harness.Transport, string) netip.AddrPort { return p.proxy }

// startDefaultKamailio puts testdata/kamailio/defaults.cfg before the server, which it reaches by that transport.
func startDefaultKamailio(t *testing.T, s *harness.Server, transport harness.Transport) proxied {
	t.Helper()
	program, folder := testenv.Program(t, "kamailio"), t.TempDir()
	// On the address from which Kamailio's connections come, so that the server sends on those.
	address := netip.AddrPortFrom(s.SIP.Addr(), ua.ReservePorts(t, s.SIP.Addr())+1).String()
	startInterop(t, folder, nil, program,
		"-f", filepath.Join(testenv.Root(), "testdata", "kamailio", "defaults.cfg"), "-DD", "-E", "-Y", folder,
		"-l", "udp:"+address, "-l", "tcp:"+address, "-A", fmt.Sprintf(`SERVER="sip:%s;transport=%s"`, s.SIP, transport),
	).await("proxy is ready")
	return proxied{s, netip.MustParseAddrPort(address)}
}

// membersBehindKamailio returns the affiliated clients of a group that allows alerts.
func membersBehindKamailio(t *testing.T, transport harness.Transport, members int) []*harness.Client {
	s := harness.Start(t, harness.Options{Settings: map[string]string{"trust": "127.0.0.1"}})
	front := startDefaultKamailio(t, s, transport)
	group := document.GroupSpec{ID: ident.Group(watchedGroup), Services: service.All[:]}
	group.Rules = []document.RuleSpec{{Actions: policy.EmergencyAlert | policy.GetAffiliationList}}
	clients := make([]*harness.Client, members)
	for i := range clients {
		c := s.NewAgent(harness.UDP).NewClient("mcptt", fmt.Sprint("user", i), "phone")
		c.Use(front)
		c.Asserted, clients[i] = true, c
		group.Members = append(group.Members, document.MemberSpec{ID: ident.User(c.User)})
		profile := policy.Profile{User: ident.User(c.User), Rights: policy.RaiseEmergencyAlert}
		s.PutProfile(document.ProfileSpec{Profile: profile}, service.MCPTT)
	}
	s.PutGroup(group)
	for _, c := range clients {
		c.Do(c.Register(""), 200)
		c.Do(c.Affiliate("1", watchedGroup), 200)
	}
	return clients
}

// alertAll raises an alert, waits until all the others have it, and returns the set of our TCP source
// ports from which Kamailio got it.
func alertAll(t *testing.T, sender *harness.Client, clients []*harness.Client) map[string]bool {
	t.Helper()
	svc := sender.Service
	info := svc.InfoWith(map[string]string{"request-uri": watchedGroup, "client-id": sender.ID, "alert-ind": "true"})
	sender.Do(sender.Request("MESSAGE", info, svc.Report(51.5, -0.12)).
		Add("Accept-Contact", `*;+g.3gpp.icsi-ref="`+svc.ICSI()+`";require;explicit`), 200)
	ports := map[string]bool{}
	for _, c := range clients {
		if c == sender {
			continue
		}
		via := c.Await("alert for "+c.User, func(m *harness.Message) bool {
			return m.Method() == "MESSAGE" && strings.Contains(m.Body, ">"+sender.User+"<")
		}).All("Via")[1]
		if !strings.HasPrefix(via, "SIP/2.0/TCP") {
			t.Fatalf("the alert did not go by TCP: %s", via)
		}
		ports[ua.Param(via, "rport")] = true
	}
	return ports
}

// Kamailio closes a connection on a message over 16 KiB. All alerts must still travel on one connection,
// which shows that none had to be repeated.
func TestAlertReachesAllBehindKamailioWhileDispatchersWatch(t *testing.T) {
	t.Parallel()
	for _, transport := range []harness.Transport{harness.UDP, harness.TCP} {
		t.Run(string(transport), func(t *testing.T) {
			t.Parallel()
			clients := membersBehindKamailio(t, transport, 92)
			dispatchers := clients[80:]
			notified := func(text string) (last *harness.Message) {
				t.Helper()
				for _, dispatcher := range dispatchers {
					last = dispatcher.Await("NOTIFY with "+text, func(m *harness.Message) bool {
						return m.Method() == "NOTIFY" && strings.Contains(m.String(), text)
					})
				}
				return last
			}
			before := alertAll(t, clients[1], clients)
			sameConnection := func(ports map[string]bool) {
				t.Helper()
				if len(ports) != 1 || fmt.Sprint(ports) != fmt.Sprint(before) {
					t.Errorf("alerts came from the ports %v, and then from %v", before, ports)
				}
			}

			for _, dispatcher := range dispatchers {
				dispatcher.Do(dispatcher.Watch(watchedGroup), 200)
			}
			sameConnection(alertAll(t, clients[2], clients))
			if state := notified(clients[91].ID); len(state.Body) <= 16<<10 {
				t.Fatalf("a NOTIFY of %d bytes fits Kamailio's buffer", len(state.Body))
			}

			// With a second client each, which has a long ID, the state no longer fits a datagram.
			for i, c := range clients {
				c.ID = fmt.Sprint("urn:example:", i, strings.Repeat("x", 450))
				if c.Do(c.Affiliate("2", watchedGroup), 200); i == 30 {
					notified(c.ID)
				}
			}
			sameConnection(alertAll(t, clients[3], clients))
			needInOrder(t, notified("terminated;reason=probation").Get("Warning"), "too large", "closes the connection")
			sameConnection(alertAll(t, clients[4], clients))
		})
	}
}
