package e2e

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
)

// A token from an outside issuer grants the access that its scopes name, both over HTTP and as the only credential of a
// SUBSCRIBE.
func TestXCAPWithAnOutsideIssuer(t *testing.T) {
	t.Parallel()
	encode := base64.RawURLEncoding.EncodeToString
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	jwks := filepath.Join(t.TempDir(), "jwks.json")
	keys := fmt.Sprintf(`{"keys":[{"kty":"OKP","crv":"Ed25519","kid":"k","x":%q}]}`,
		encode(private.Public().(ed25519.PublicKey)))
	if err := os.WriteFile(jwks, []byte(keys), 0o600); err != nil {
		t.Fatal(err)
	}
	sign := func(scope string, lifetime time.Duration) string {
		claims := fmt.Sprintf(`{"mcptt_id":%q,"scope":"3gpp:mc:ptt_%s","exp":%d}`,
			harness.URI("bob"), scope, time.Now().Add(lifetime).Unix())
		signed := encode([]byte(`{"alg":"EdDSA","kid":"k"}`)) + "." + encode([]byte(claims))
		return signed + "." + encode(ed25519.Sign(private, []byte(signed)))
	}
	server := harness.Start(t, harness.Options{
		Demo: true, Settings: map[string]string{"tokens.issuers": fmt.Sprintf("[{jwks: %q}]", jwks)},
	})
	device := server.NewAgent(harness.TCP).NewClient("mcptt", "device-7", "radio")

	const profile = "org.3gpp.mcptt.user-profile/users/sip:bob@mcx.example/mcptt-user-profile-1.xml"
	for _, c := range []struct {
		token            string
		opens, challenge string
	}{
		{sign("group_management_service", time.Hour), northByID, "insufficient_scope"},
		{sign("config_management_service", time.Hour), profile, "insufficient_scope"},
		{sign("service", time.Hour), "", "insufficient_scope"},
		{sign("group_management_service", -time.Hour), "", "invalid_token"},
	} {
		var etag string
		for _, uri := range []string{northByID, profile} {
			response := server.Call("GET", "/xcap-root/"+uri, c.token, "")
			if uri == c.opens && response.Status() == 200 {
				etag = etagOf(response)
			} else if uri == c.opens || !strings.Contains(response.Get("WWW-Authenticate"), c.challenge) {
				t.Errorf("a token that opens %q got for %s\n%s", c.opens, uri, response)
			}
		}
		request := subscribeToDocuments(device, "xcap-diff", device.Service.Info(c.token, "", ""),
			resourceList(northByID, profile))
		if c.opens == "" {
			device.Do(request, 403)
		} else {
			nextReport(t, device.Subscribe(request), c.opens, "", etag)
		}
	}
}
