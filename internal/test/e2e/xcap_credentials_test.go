package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

func TestXCAPDiffWhenATokenLapses(t *testing.T) {
	for name, lifetime := range map[string]time.Duration{"expired": 4 * time.Second, "withdrawn": time.Hour} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := harness.Start(t, harness.Options{
				Demo: true, Settings: map[string]string{"xcap.key_servers": `["sip:kms@mcx.example"]`},
			})
			agent := server.NewAgent(harness.UDP)
			info := func(user string, lifetime time.Duration) harness.Part {
				grant := token.Grant{User: ident.User(harness.URI(user)), Admin: user == "root", Lifetime: lifetime}
				return harness.Service("mcptt").Info(harness.Sign(t, server.Data, grant), "", "")
			}
			subscribe := func(user string) (*harness.Client, *harness.Subscription) {
				c := agent.NewClient("mcptt", user, "radio")
				s := c.Subscribe(subscribeToDocuments(c, "xcap-diff", info(user, lifetime), resourceList(northByID)))
				s.Next()
				return c, s
			}
			bob, plain := subscribe("bob")
			_, admin := subscribe("root")
			_, keyServer := subscribe("kms")
			if name == "withdrawn" {
				if err := os.Remove(filepath.Join(server.Data, "token-key.pem")); err != nil {
					t.Fatal(err)
				}
				server.Restart()
				plain.Next()
			}
			for _, s := range []*harness.Subscription{admin, keyServer} {
				if last := s.Next(); !s.Ended() || last.Body != "" || !strings.Contains(last.Get("Warning"), name) {
					t.Errorf("the token has lapsed, but there came\n%s", last)
				}
			}
			other := resourceList("xcap-caps/global/index")
			bob.Do(plain.Refresh().SetParts(other), 403)
			for _, refresh := range []*harness.Message{
				plain.Refresh(), plain.Refresh().SetParts(resourceList(northByID)),
			} {
				bob.Do(refresh, 200)
				needInOrder(t, plain.Next().Body, northByID, "new-etag")
			}
			bob.Do(plain.Refresh().SetParts(info("bob", time.Hour), other), 200)
			needInOrder(t, plain.Next().Body, "xcap-caps", "new-etag")
		})
	}
}

func TestXCAPDigestWithCurl(t *testing.T) {
	t.Parallel()
	curl := testenv.Program(t, "curl")
	server := harness.Start(t, harness.Options{Demo: true, Settings: map[string]string{"xcap.digest": "true"}})
	send := func(status, password, rest string, options ...string) {
		t.Helper()
		options = append(options, "-sg", "--noproxy", "*", "-w", "%{http_code}", "--digest", "-u", "bob:"+password,
			server.XCAP+"/resource-lists/users/sip:bob@mcx.example/index"+rest)
		out, err := exec.CommandContext(t.Context(), curl, options...).Output()
		if err != nil || !strings.HasSuffix(string(out), status) {
			t.Errorf("curl %q gave %v and\n%s", options, err, out)
		}
	}
	list := resourceList("sip:carol@mcx.example")
	send("201", "bob-demo", "", "-X", "PUT", "-H", "Content-Type: "+list.Type, "-d", list.Body)
	send("200", "bob-demo", `/~~/resource-lists/list/entry[@uri=%22sip:carol@mcx.example%22]?xmlns(a=urn:a)`)
	send("401", "guess", "")
}
