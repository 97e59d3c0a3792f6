package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

func readProjectFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestConformanceNamesOnlyWhatExists(t *testing.T) {
	exists := map[string]bool{}
	declaration := regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)`)
	err := fs.WalkDir(os.DirFS(testenv.Root()), ".", func(path string, _ fs.DirEntry, err error) error {
		if flow, ok := strings.CutSuffix(filepath.Base(path), ".flow"); ok {
			exists[flow] = true
		} else if strings.HasSuffix(path, "_test.go") {
			for _, m := range declaration.FindAllStringSubmatch(readProjectFile(t, path), -1) {
				exists[strings.TrimPrefix(filepath.Base(filepath.Dir(path))+"."+m[1], "e2e.")] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	// The last two columns are the code and the tests. A test's name ends before its subtest.
	rows := regexp.MustCompile(`(?m)^\|.*\|.*\|(.*)\|(.*)\|$`)
	codePath, testName := regexp.MustCompile("`([^`]+)`"), regexp.MustCompile("`([^`/]+)[^`]*`")
	paths, tests := 0, 0
	for _, row := range rows.FindAllStringSubmatch(readProjectFile(t, "docs/conformance.md"), -1) {
		for _, m := range codePath.FindAllStringSubmatch(row[1], -1) {
			if paths++; !codeExists(m[1]) {
				t.Errorf("there is no file or package %s", m[1])
			}
		}
		for _, m := range testName.FindAllStringSubmatch(row[2], -1) {
			if tests++; !exists[m[1]] {
				t.Errorf("there is no test or flow %s", m[1])
			}
		}
	}
	if paths == 0 || tests == 0 {
		t.Errorf("the page names %d paths and %d tests", paths, tests)
	}
}

// codeExists looks for a path under each of the prefixes that docs/conformance.md leaves out.
func codeExists(path string) bool {
	return slices.ContainsFunc([]string{"", "internal", "mcserver/internal"}, func(prefix string) bool {
		_, err := os.Stat(filepath.Join(testenv.Root(), prefix, path))
		return err == nil
	})
}

func TestReadmeStoresAGroupAndShowsTheNotify(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "curl")
	testenv.Program(t, "sipp")
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(readProjectFile(t, "README.md"), -1)
	server := harness.Start(t, harness.Options{Demo: true})
	script := strings.NewReplacer("go run ./cmd/mcxd", `"$BINARY"`, "http://127.0.0.1:8080",
		server.HTTP).Replace(blocks[1][1])
	shell := exec.CommandContext(t.Context(), "sh", "-ec", script)
	shell.Dir = testenv.Root()
	shell.Env = server.Command().Env
	shell.Env = append(shell.Env,
		"PATH="+os.Getenv("PATH"), "BINARY="+harness.Binary(t), "MCXD_CONFIG="+server.Config, "SERVER="+server.SIP.String())
	out, err := shell.CombinedOutput()
	want := regexp.MustCompile(`(?s)201 Created.*NOTIFY.*group="sip:patrol@mcx.example" status="affiliated"`)
	if err != nil || !want.Match(out) {
		t.Errorf("%v:\n%s", err, out)
	}
}
