package mcserver

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/gms"
	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/ua"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/peering"
	"mcxd/internal/store"
	"mcxd/sip"
)

// demoServer is a Server with the demo's documents. A node does not expose its Server, so this one is built by hand.
type demoServer struct {
	*Server
	t   *testing.T
	key *token.Key
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startDemoServer(t *testing.T) *demoServer {
	log := zerolog.Nop()
	key, err := token.OpenKey(t.TempDir())
	must(t, err)
	config := Config{
		MaxDevices: 1, Store: new(store.Memory).Open(), Log: log,
		Tokens: token.NewVerifier(key, nil, log), Peers: peering.NewPeers(nil, nil, log),
	}
	t.Cleanup(func() { must(t, config.Store.Close()) })
	t.Cleanup(config.Tokens.Close)
	for _, svc := range service.All {
		config.PSI[svc] = ident.URI(ua.URI(svc.String()))
	}
	groups, err := gms.New(gms.Config{
		Store: config.Store, Peers: config.Peers, Verifier: config.Tokens, Log: log,
		System: document.Settings{Domain: ua.Domain, XCAPRoot: "http://127.0.0.1/xcap-root", PSIs: config.PSI},
	})
	must(t, err)
	t.Cleanup(groups.Close)
	must(t, groups.SeedDemo())
	config.Policy = groups
	config.SIP, err = sip.Listen(sip.Config{
		Domain: ua.Domain, Listen: "127.0.0.1:0", Own: config.PSI[:], Peers: config.Peers, Log: log,
		MaxConnections: 8, MaxMessageSize: 1 << 16, MaxSubscriptions: 8, DigestAlgorithms: []string{"MD5"},
	}, config.Store)
	must(t, err)
	server, err := New(config)
	must(t, err)
	t.Cleanup(server.Close)
	t.Cleanup(func() { must(t, config.SIP.Close()) })
	config.SIP.Start()
	return &demoServer{server, t, key}
}

func (s *demoServer) NextHop(ua.Transport, string) netip.AddrPort {
	plain, _ := s.config.SIP.Addrs()
	return plain
}

func (s *demoServer) Token(user string) string {
	signed, err := s.key.Issue(token.Grant{User: ident.User(user), Lifetime: time.Hour})
	must(s.t, err)
	return signed
}

func TestSubscribeAffiliationsReportsTheStateAndThenEachChange(t *testing.T) {
	s := startDemoServer(t)
	north, south := ua.URI("fire-north"), ua.URI("fire-south")
	logOn := func(user string) *ua.Client {
		agent := ua.NewAgent(t, s, ua.UDPAndTCP, nil)
		t.Cleanup(agent.Close)
		c := agent.NewClient("mcptt", user, "radio")
		c.LogOn()
		return c
	}
	// Subscribers are notified before the PUBLISH is answered.
	affiliate := func(c *ua.Client, groups ...string) { c.Do(c.Affiliate(ua.Unique(), groups...), 200) }
	notified := make(chan policy.Affiliation, 16)
	expect := func(step string, want ...policy.Affiliation) {
		t.Helper()
		var got []policy.Affiliation
		for len(notified) > 0 {
			got = append(got, <-notified)
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", step, got, want)
		}
	}
	affiliated := func(c *ua.Client) policy.Affiliation {
		return policy.Affiliation{
			Service: service.MCPTT, User: ident.User(c.User), Clients: []ident.Client{ident.Client(c.ID)},
		}
	}

	alice, bob := logOn("alice"), logOn("bob")
	affiliate(alice, north)
	affiliate(bob)
	cancel := s.SubscribeAffiliations(ident.Group(north), func(a policy.Affiliation) { notified <- a })
	expect("the first state", affiliated(alice))
	affiliate(alice, north, south)
	expect("another group")
	affiliate(bob, north)
	expect("an affiliation", affiliated(bob))
	affiliate(bob)
	expect("a de-affiliation", policy.Affiliation{Service: service.MCPTT, User: ident.User(bob.User)})
	cancel()
	affiliate(bob, north)
	expect("after cancel")
}
