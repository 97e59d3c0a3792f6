// Package harness runs the real mcxd binary for tests.
//
// A Server is one mcxd process with its data folder and its log. A test can
// kill, pause and restart it, and can start it as a cluster, as a split system
// or with a partner. The test talks to it with the user agents of
// internal/conformance, whose names aliases.go repeats. FlowTarget plays flow
// scripts against a Server. Whatever goes wrong fails the test.
package harness

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/test/testenv"
)

var buildFolder string

// Main is the TestMain of a package that uses Binary or Start.
func Main(m *testing.M) {
	var err error
	if buildFolder, err = os.MkdirTemp("", "mcxd-harness-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildFolder)
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if err := listSources(); err != nil {
		return "", err
	}
	path := filepath.Join(buildFolder, "mcxd")
	args := []string{"build", "-buildvcs=false", "-o", path}
	race := debug.BuildSetting{Key: "-race", Value: "true"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, race) {
		args = append(args, "-race")
	}
	cmd := exec.Command("go", append(args, "./cmd/mcxd")...)
	cmd.Dir = testenv.Root()
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building mcxd: %w\n%s", err, out)
	}
	return path, nil
})

// listSources lists the project's folders. go test notes what a test has read,
// and would otherwise report a cached result after the server's code has changed.
func listSources() error {
	root := testenv.Root()
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != root && entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
}

// Binary builds mcxd, once, and with the race detector if the tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	if buildFolder == "" {
		t.Fatal("this package's TestMain must call harness.Main")
	}
	path, err := build()
	check(t, err)
	return path
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
