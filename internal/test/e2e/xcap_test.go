package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
	"mcxd/internal/test/xcaptest"
)

const (
	northByID    = "org.openmobilealliance.groups/global/byGroupID/sip:fire-north@mcx.example"
	xcapDiffType = "application/xcap-diff+xml"
)

// shellExample is a command of a manual, with the output that the manual shows.
type shellExample struct{ command, output string }

func shellExamples(page string) (examples []shellExample) {
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)```").FindAllStringSubmatch(page, -1) {
		for line := range strings.Lines(block[1]) {
			last := len(examples) - 1
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				examples = append(examples, shellExample{command: command})
			} else if strings.HasSuffix(examples[last].command, "\\\n") {
				examples[last].command += line
			} else {
				examples[last].output += line
			}
		}
	}
	return examples
}

func TestXCAPManualExamples(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "curl")
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "xcap.md"))
	if err != nil {
		t.Fatal(err)
	}
	server := harness.Start(t, harness.Options{Demo: true})
	examples := shellExamples(strings.ReplaceAll(string(page), "http://127.0.0.1:8080", server.HTTP))
	const separator = "-- next --\n"
	script := `mcxd() { "$BINARY" "$@"; }` + "\n"
	for _, example := range examples {
		script += example.command + "echo " + separator
	}
	shell := exec.CommandContext(t.Context(), testenv.Program(t, "sh"), "-ec", script)
	shell.Dir = testenv.Root()
	shell.Env = append([]string{
		"PATH=" + os.Getenv("PATH"), "BINARY=" + harness.Binary(t), "MCXD_CONFIG=" + server.Config,
	}, server.Command().Env...)
	out, err := shell.CombinedOutput()
	outputs := strings.Split(string(out), separator)
	if err != nil || len(examples) < 10 || len(outputs) != len(examples)+1 {
		t.Fatalf("%d examples gave %v:\n%s", len(examples), err, out)
	}
	tidy := func(text string) string { return strings.TrimSpace(strings.ReplaceAll(text, "\n\n", "\n")) }
	for i, example := range examples {
		pattern := strings.ReplaceAll(regexp.QuoteMeta(tidy(example.output)), `\.\.\.`, ".*")
		if !regexp.MustCompile("(?s)^" + pattern + "$").MatchString(tidy(outputs[i])) {
			t.Errorf("$ %sgave\n%s\nbut the manual shows\n%s", example.command, outputs[i], example.output)
		}
	}
}

func xcapCall(t *testing.T, server *harness.Server, status int, method, uri, mediaType, body string) *harness.Message {
	t.Helper()
	response := server.Call(method, "/xcap-root/"+uri, server.AdminToken(), body,
		harness.Header{Name: "Content-Type", Value: mediaType})
	if response.Status() != status {
		t.Fatalf("%s %s: want %d, got\n%.2000s", method, uri, status, response)
	}
	return response
}

func etagOf(response *harness.Message) string { return strings.Trim(response.Get("ETag"), `"`) }

func addMember(t *testing.T, server *harness.Server, name string) (etag string) {
	t.Helper()
	uri := xcaptest.Node(northByID, `group/list-service/list/entry[@uri="`+harness.URI(name)+`"]`)
	return etagOf(xcapCall(t, server, 201, "PUT", uri, xcaptest.ElementType, `<entry uri="`+harness.URI(name)+`"/>`))
}

func TestXCAPKeepsA16MiBGroupThroughAKill(t *testing.T) {
	server := harness.Start(t, harness.Options{Demo: true})
	// Long names keep the members few enough for the race detector.
	var entries strings.Builder
	for i := 0; entries.Len() < 16<<20; i++ {
		fmt.Fprintf(&entries, `<entry uri="sip:u%d@mcx.example">`+
			`<display-name xmlns="urn:ietf:params:xml:ns:resource-lists">%s</display-name></entry>`+"\n",
			i, strings.Repeat("n", 8000))
	}
	body := strings.Replace(xcapCall(t, server, 200, "GET", northByID, "", "").Body, "</list>",
		entries.String()+"</list>", 1)
	etag := etagOf(xcapCall(t, server, 200, "PUT", northByID, harness.GroupType, body))
	server.Restart()
	if got := xcapCall(t, server, 200, "GET", northByID, "", ""); got.Body != body || etagOf(got) != etag {
		t.Errorf("after the restart there are %d bytes with the ETag %s, want %d with %s",
			len(got.Body), etagOf(got), len(body), etag)
	}
}

func resourceList(uris ...string) harness.Part {
	return harness.Part{
		Type: "application/resource-lists+xml",
		Body: `<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>` +
			`<entry uri="` + strings.Join(uris, `"/><entry uri="`) + `"/></list></resource-lists>`,
	}
}

func subscribeToDocuments(c *harness.Client, event string, parts ...harness.Part) *harness.Message {
	m := c.Request("SUBSCRIBE", parts...).Set("Event", event).Set("Accept", xcapDiffType).
		Set("Expires", "3600").Set("Contact", "<"+c.Contact()+">")
	m.Start = "SUBSCRIBE " + harness.URI("gms") + " SIP/2.0"
	return m
}

// nextReport waits for the next NOTIFY, which must have exactly one report, with that selector and those entity tags.
func nextReport(t *testing.T, s *harness.Subscription, sel, previous, etag string) *xcaptest.DOM {
	t.Helper()
	m := s.Next()
	reports := xcaptest.Reports(t, m.Body)
	if len(reports) != 1 || m.Get("Content-Type") != xcapDiffType || reports[0].Attr("sel") != sel ||
		reports[0].Attr("previous-etag") != previous || reports[0].Attr("new-etag") != etag {
		t.Fatalf("want %s from %q to %q, got\n%s", sel, previous, etag, m)
	}
	return reports[0]
}

func TestXCAPDiffThroughRefreshesAndAKill(t *testing.T) {
	for _, transport := range []harness.Transport{harness.UDP, harness.TCP} {
		t.Run(string(transport), func(t *testing.T) {
			t.Parallel()
			server := harness.Start(t, harness.Options{Demo: true})
			alice := server.NewAgent(transport).NewClient("mcptt", "alice", "radio")
			const spelt = "org.openmobilealliance.groups/global/byGroup/sip%3Afire-north%40mcx.example"
			subscribe := subscribeToDocuments(alice, "xcap-diff;diff-processing=xcap-patching", resourceList(spelt))
			s := alice.Subscribed("xcap-diff", alice.Do(subscribe, 200))
			stored := xcapCall(t, server, 200, "GET", northByID, "", "")
			etag, copied := etagOf(stored), xcaptest.Parse(t, stored.Body)
			follow := func(member string) {
				t.Helper()
				previous := etag
				etag = addMember(t, server, member)
				copied.Patch(t, nextReport(t, s, spelt, previous, etag))
			}
			nextReport(t, s, spelt, "", etag)
			follow("dan")

			alice.Do(s.Refresh(), 200)
			nextReport(t, s, spelt, "", etag)
			follow("eve")

			server.Restart()
			nextReport(t, s, spelt, "", etag)
			follow("fay")
			patched := s.Last.Body
			want := xcapCall(t, server, 200, "GET", northByID, "", "").Body
			if copied.String() != xcaptest.Parse(t, want).String() {
				t.Errorf("the patches gave%v\nbut stored is\n%s", copied, want)
			}

			const caps = "xcap-caps/global/index"
			alice.Do(s.Refresh().SetParts(resourceList(caps)), 200)
			nextReport(t, s, caps, "", etagOf(xcapCall(t, server, 200, "GET", caps, "", "")))
			addMember(t, server, "gus")
			alice.Do(s.Refresh().Set("Expires", "0"), 200)
			if s.Next(); !s.Ended() {
				t.Errorf("a document that is no longer listed gave\n%s", s.Last)
			}
			testenv.Validate(t, "xcap/xcap-diff.xsd", []byte(patched))
		})
	}
}

func TestXCAPDiffSubscribers(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true, Settings: map[string]string{
		"trust": "[127.0.0.1/32]", "xcap.servers": `["sip:as@mcx.example"]`,
	}})
	agent := server.NewAgent(harness.UDP)
	client := func(name string) *harness.Client {
		c := agent.NewClient("mcptt", name, "radio")
		c.Asserted = true
		return c
	}
	members := resourceList(northByID + "/~~/group/list-service/list")
	token := func(raw string) harness.Part { return harness.Service("mcptt").Info(raw, "", "") }
	seen := func(c *harness.Client, parts ...harness.Part) int {
		t.Helper()
		s := c.Subscribe(subscribeToDocuments(c, "xcap-diff", parts...))
		first := s.Next().Body
		if c.Do(s.Refresh(), 200); s.Next().Body != first {
			t.Errorf("a refresh changed\n%s\nto\n%s", first, s.Last.Body)
		}
		return strings.Count(first, "<entry ")
	}
	bobs := token(server.Token(harness.URI("bob")))
	got := [...]int{
		seen(client("as"), members), seen(client("bob"), members),
		seen(client("impu"), bobs, members), seen(client("eve"), members),
	}
	if got != [...]int{3, 1, 1, 0} {
		t.Errorf("a server, a member, its token and a non-member see %v members", got)
	}
	server.AwaitLog(harness.Fields{"user": harness.URI("eve"), "document": northByID + "*", "reason": "*not a member*"})

	bob := client("bob")
	for status, bodies := range map[int][][]harness.Part{
		400: {{resourceList(northByID + "/~~/group[")}, {{Type: members.Type, Body: "<"}}},
		403: {{token("junk"), members}},
		415: {nil, {bobs}, {{Type: "text/plain", Body: northByID}}},
	} {
		for _, parts := range bodies {
			bob.Do(subscribeToDocuments(bob, "xcap-diff", parts...), status)
		}
	}

	server.Set("tokens.required", "true")
	server.Restart()
	bob.Do(subscribeToDocuments(bob, "xcap-diff", members), 403)
	if got := [...]int{seen(client("as"), members), seen(bob, bobs, members)}; got != [...]int{3, 1} {
		t.Errorf("with tokens required, a server and a member see %v members", got)
	}
}
