package mcservertest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"mcxd/internal/auth/token"
	"mcxd/internal/conformance/flow"
	"mcxd/internal/conformance/ua"
)

// needsAProcess matches the steps that a Server cannot play. The end-to-end tests play them on the real binary.
var needsAProcess = regexp.MustCompile(`(?m)^(kill -9|shut down|restart|ipv6|transport tls)\b`)

// TestFlows plays each flow for one service, in this process, where the race detector sees the server.
func TestFlows(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob("../../testdata/flows/*.flow")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no flows: %v", err)
	}
	for i, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if needsAProcess.Match(text) {
			continue
		}
		t.Run(strings.TrimSuffix(filepath.Base(path), ".flow"), func(t *testing.T) {
			t.Parallel()
			script, err := flow.Load(path)
			if err != nil {
				t.Fatal(err)
			}
			svc, transport := script.Services[i%len(script.Services)], []ua.Transport{ua.UDP, ua.TCP}[i%2]
			script.Run(t, &flowTarget{test: t}, svc, transport)
		})
	}
}

type flowTarget struct {
	*system
	test *testing.T
}

func (f *flowTarget) Start(reporter ua.Reporter, setup flow.Setup) {
	var o Options
	for key, value := range setup.Settings {
		o.Settings += fmt.Sprintf("%s: %s\n", key, value)
	}
	f.system, o = newSystem(f.test, o)
	f.reporter, f.Server = reporter, Start(f.test, o)
}

func (f *flowTarget) NewAgent(_ int, transport ua.Transport) *ua.Agent { return f.newAgent(transport) }

func (f *flowTarget) Sign(grant token.Grant) string {
	signed, err := f.node.Key().Issue(grant)
	f.check(err)
	return signed
}

func (f *flowTarget) AwaitLog(want flow.LogFields) flow.LogFields {
	return f.log.Await(f.reporter, want)
}

func (f *flowTarget) Finish() (silent bool) {
	f.Close()
	return true
}
