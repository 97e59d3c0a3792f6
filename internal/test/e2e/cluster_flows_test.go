package e2e

import (
	"flag"
	"path/filepath"
	"strings"
	"testing"

	"mcxd/internal/conformance/flow"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

var clusterAll = flag.Bool("cluster-all", false, "play every flow on two nodes, and not a few")

func TestFlowsOnTwoNodes(t *testing.T) {
	t.Parallel()
	names := []string{
		"alert", "alias-policy", "call-conference", "call-emergency", "deaffiliation-by-group", "remote-negotiated",
	}
	if *clusterAll {
		names, _ = filepath.Glob("../../../testdata/flows/*.flow")
	}
	for i, name := range names {
		name = strings.TrimSuffix(filepath.Base(name), ".flow")
		if name == "store-format-1" || name == "transport-ipv6" { // these depend on one process's folder or port
			continue
		}
		script, err := flow.Load("../../../testdata/flows/" + name + ".flow")
		if err != nil {
			t.Fatal(err)
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			target := harness.FlowTarget(t, harness.Options{Database: pgtest.Database(t)})
			script.Run(t, target, script.Services[0], []harness.Transport{harness.TCP, harness.UDP}[i%2])
		})
	}
}
