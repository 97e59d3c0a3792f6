package e2e

import (
	"flag"
	"hash/crc32"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/conformance/flow"
	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

var splitAll = flag.Bool("split-all", false, "play each flow on two processes for all its services, and not for one")

// TestFlows plays every script, and then validates the bodies that the server sent with xmllint.
func TestFlows(t *testing.T) {
	paths, err := filepath.Glob("../../../testdata/flows/*.flow")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no flows: %v", err)
	}
	var (
		mu     sync.Mutex
		bodies []harness.Part
	)
	t.Run("play", func(t *testing.T) {
		for _, path := range paths {
			script, err := flow.Load(path)
			if err != nil {
				t.Fatal(err)
			}
			name := strings.TrimSuffix(filepath.Base(path), ".flow")
			turn := int(crc32.ChecksumIEEE([]byte(name)) % 6)
			for i, svc := range script.Services {
				// Alternate the transports, so that each flow and each service runs over both.
				transport := []harness.Transport{harness.UDP, harness.TCP}[(turn+i)%2]
				play := func(name string, split bool) {
					t.Run(name, func(t *testing.T) {
						t.Parallel()
						sent := script.Run(t, harness.FlowTarget(t, harness.Options{Split: split}), svc, transport)
						mu.Lock()
						defer mu.Unlock()
						bodies = append(bodies, sent...)
					})
				}
				play(name+"/"+string(svc), false)
				if script.OneProcess == "" && (*splitAll || i == turn%len(script.Services)) {
					play(name+"/split-"+string(svc), true)
				}
			}
		}
	})
	t.Run("xmllint", func(t *testing.T) { validateBodies(t, bodies) })
}

var tupleID = regexp.MustCompile(`<tuple id="[^"]*"`)

// validateBodies checks the presence and info bodies. Only the MCVideo schemas are available, so it renames the other
// services' elements to MCVideo's. It also replaces tuple IDs, because PIDF types them as xs:ID, and no client ID or MC
// ID is a valid xs:ID.
func validateBodies(t *testing.T, bodies []harness.Part) {
	args := []string{"--nonet", "--noout", "--schema", testenv.Shared(t, "reference/xsd/sip/all.xsd")}
	xmllint, folder := testenv.Program(t, "xmllint"), t.TempDir()
	asVideo := strings.NewReplacer("mcptt", "mcvideo", "mcdata", "mcvideo")
	texts := map[string]string{}
	for i, p := range bodies {
		mediaType := asVideo.Replace(p.Type)
		if mediaType != "application/pidf+xml" && mediaType != "application/vnd.3gpp.mcvideo-info+xml" {
			continue
		}
		tuples, name := 0, strconv.Itoa(i)+".xml"
		texts[name] = tupleID.ReplaceAllStringFunc(asVideo.Replace(p.Body), func(string) string {
			tuples++
			return `<tuple id="t` + strconv.Itoa(tuples) + `"`
		})
		if err := os.WriteFile(filepath.Join(folder, name), []byte(texts[name]), 0o600); err != nil {
			t.Fatal(err)
		}
		args = append(args, name)
	}
	if len(texts) == 0 {
		t.Skip("the chosen flows brought no presence or info body")
	}
	cmd := exec.CommandContext(t.Context(), xmllint, args...)
	cmd.Dir = folder
	out, err := cmd.CombinedOutput()
	if err == nil {
		t.Logf("%d bodies are valid", len(texts))
		return
	}
	for line := range strings.Lines(string(out)) {
		if name, _, _ := strings.Cut(line, ":"); texts[name] != "" {
			t.Fatalf("%s%s", line, texts[name])
		}
	}
	t.Fatalf("%v: %s", err, out)
}
