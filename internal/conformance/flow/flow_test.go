package flow

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"mcxd/internal/conformance/ua"
)

// The mcxd binary must be able to link the engine.
func TestEngineImportsNoTestCode(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "mcxd/internal/conformance/...").Output()
	if err != nil || !strings.Contains(string(out), "mcxd/internal/conformance/ua\n") {
		t.Fatalf("go list: %v\n%s", err, out)
	}
	for path := range strings.FieldsSeq(string(out)) {
		if path == "testing" || strings.HasPrefix(path, "mcxd/internal/test/") {
			t.Errorf("internal/conformance depends on %s", path)
		}
	}
}

// plainTarget is neither a Restarter nor a LogReader.
type plainTarget struct{ Target }

func (plainTarget) Start(ua.Reporter, Setup) {}

// fatalRecorder records the failure that ends its goroutine.
type fatalRecorder struct {
	ua.Reporter
	failure chan string
}

func (f fatalRecorder) Fatalf(format string, args ...any) {
	f.failure <- fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestAStepThatCannotBePlayedFailsWithItsLine(t *testing.T) {
	for step, reason := range map[string]string{
		"restart":                  "this target cannot be stopped or restarted",
		"log has refused user=bob": "this target's log cannot be read",
		"bob sings":                "there is no such step",
	} {
		path := filepath.Join(t.TempDir(), "a.flow")
		if err := os.WriteFile(path, []byte("# a comment\n"+step), 0o600); err != nil {
			t.Fatal(err)
		}
		script, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		reporter := fatalRecorder{t, make(chan string, 1)}
		go func() {
			script.Run(reporter, plainTarget{}, "mcptt", ua.UDP)
			reporter.failure <- "no failure"
		}()
		if got, want := <-reporter.failure, "\n"+path+":2: "+step+"\n"+reason; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
