package e2e

import (
	"crypto/ed25519"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

// outsideIssuer publishes one key by HTTPS, with a certificate from a private CA.
type outsideIssuer struct {
	*httptest.Server
	authority *testenv.Authority
	key       ed25519.PrivateKey
	down      atomic.Bool
}

func startOutsideIssuer(t *testing.T) *outsideIssuer {
	i := &outsideIssuer{authority: testenv.NewAuthority(t), key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	i.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if i.down.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		fmt.Fprintf(w, `{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"k","x":%q}]}`,
			base64.RawURLEncoding.EncodeToString(i.key.Public().(ed25519.PublicKey)))
	}))
	i.Config.ErrorLog = log.New(io.Discard, "", 0)
	i.TLS = &tls.Config{Certificates: []tls.Certificate{i.authority.Issue(t, "idms.example").TLS}}
	i.StartTLS()
	t.Cleanup(i.Close)
	return i
}

func (i *outsideIssuer) trustedWith(ca string) harness.Options {
	issuers := fmt.Sprintf("[{jwks: %q, ca: %q}]", i.URL, ca)
	return harness.Options{Demo: true, Settings: map[string]string{"tokens.issuers": issuers}}
}

// token returns one for bob, with scp as Okta writes it.
func (i *outsideIssuer) token(kid string) string {
	encode := base64.RawURLEncoding.EncodeToString
	signed := encode(fmt.Appendf(nil, `{"alg":"EdDSA","kid":%q}`, kid)) + "." + encode(fmt.Appendf(nil,
		`{"mcptt_id":[%q],"scp":["3gpp:mc:ptt_service","3gpp:mc:ptt_group_management_service"],"exp":%d}`,
		harness.URI("bob"), time.Now().Add(time.Hour).Unix()))
	return signed + "." + encode(ed25519.Sign(i.key, []byte(signed)))
}

func TestIssuerThatIsDownAtTheFirstStart(t *testing.T) {
	t.Parallel()
	issuer := startOutsideIssuer(t)
	issuer.down.Store(true)
	server, bearer := harness.Start(t, issuer.trustedWith(issuer.authority.CertFile)), issuer.token("k")

	for _, path := range []string{
		"/xcap-root/" + northByID, "/api/v1/users", "/api/v1/groups/" + harness.URI("fire-north") + "/dynamic-data",
	} {
		got := server.Call("GET", path, bearer, "")
		if got.Status() != 503 || got.Get("Retry-After") != "5" || got.Get("WWW-Authenticate") != "" {
			t.Errorf("GET %s:\n%s", path, got)
		}
	}
	anonymous := server.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	known := server.NewAgent(harness.TCP).NewClient("mcptt", "bob", "tablet")
	known.LogOn()
	for _, c := range []*harness.Client{anonymous, known} {
		for _, request := range []*harness.Message{
			c.Register(bearer), c.Authorise(bearer),
			subscribeToDocuments(c, "xcap-diff", c.Service.Info(bearer, "", ""), resourceList(northByID)),
		} {
			got := c.Do(request, 503)
			if got.Get("Retry-After") != "" || !strings.Contains(got.Get("Warning"), "keys are not available") ||
				strings.Contains(got.Get("Warning"), `"101 `) {
				t.Errorf("%s got:\n%s", request.Method(), got)
			}
		}
	}

	issuer.down.Store(false)
	server.AwaitLog(harness.Fields{"message": "a token issuer's keys are available again"})
	anonymous.Do(anonymous.Register(bearer), 200)
}

func TestIssuersKeysOutlastARestart(t *testing.T) {
	t.Parallel()
	issuer := startOutsideIssuer(t)
	server := harness.Start(t, issuer.trustedWith(issuer.authority.CertFile))
	read := func(kid string, status int) {
		t.Helper()
		if got := server.Call("GET", "/xcap-root/"+northByID, issuer.token(kid), ""); got.Status() != status {
			t.Fatalf("want %d for the key %s, got:\n%s", status, kid, got)
		}
	}
	read("k", 200)
	read("next", 401)

	issuer.down.Store(true)
	server.Restart()
	read("k", 200)
	read("next", 503)
	bob := server.NewAgent(harness.TCP).NewClient("mcptt", "bob", "radio")
	bob.Do(bob.Register(issuer.token("k")), 200)

	server.Set("tokens.issuers", "[]")
	server.Restart()
	read("k", 401)
}

func TestDiscoveryAdvertisesIss(t *testing.T) {
	var metadata struct {
		Iss bool `json:"authorization_response_iss_parameter_supported"`
	}
	if err := newApp(t, map[string]string{}).provider.Claims(&metadata); err != nil || !metadata.Iss {
		t.Errorf("got %+v, %v", metadata, err)
	}
}
