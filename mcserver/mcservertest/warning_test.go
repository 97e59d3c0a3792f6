package mcservertest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"mcxd/internal/conformance/ua"
	"mcxd/internal/store"
	"mcxd/sip"
)

func TestAPartnersWarningIsPassedOnEscapedOnce(t *testing.T) {
	t.Parallel()
	db := new(store.Memory).Open()
	defer db.Close()
	partner, err := sip.Listen(sip.Config{
		Domain: "partner.example", Listen: "127.0.0.1:0", Trusted: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		MaxConnections: 8, MaxMessageSize: 1 << 16, MaxSubscriptions: 8, DigestAlgorithms: []string{"MD5"},
	}, db)
	if err != nil {
		t.Fatal(err)
	}
	defer partner.Close()
	partner.HandlePublish("presence", func(*sip.Request) error {
		return &sip.Refusal{Status: 403, Warning: `116 "pat" is not in a\b`}
	}, nil)
	partner.Start()
	address, _ := partner.Addrs()

	home, options := newSystem(t, Options{Demo: true, Settings: fmt.Sprintf(
		`partners: [{domain: partner.example, sip: "sip:%s", xcap: "http://%[1]s/xcap-root"}]`+"\n", address)})
	home.Server = Start(t, options)
	defer home.Close()
	alice := home.logOn("alice")
	const pat = "sip:pat@partner.example"
	remoteChange := alice.Publish("presence", alice.Service.Info("", pat, ""),
		alice.Service.Presence(pat, ua.ClientID("pat", "radio"), ua.Unique(), partnerGroup))
	response := alice.Do(remoteChange, 403)
	if !strings.HasSuffix(response.Get("Warning"), ` "116 \"pat\" is not in a\\b"`) {
		t.Errorf("got:\n%s", response)
	}
}
