// Package harness runs the real binary for tests, and talks to it as its users do.
//
// A Server is one mcxd process with its data folder. An Agent is a SIP socket
// that answers the server's requests and keeps what arrives. A Client writes the
// requests of one MC device on an Agent, and a Subscription follows one dialog.
//
// The SIP side shares no code and no table of names with the server, so that a
// mistake there cannot cancel itself out here. Whatever goes wrong fails the test.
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
	"time"

	"mcxd/internal/test/testenv"
)

// Domain is that of a Server, unless its Options name another.
const Domain = "mcx.example"

// Patience is how long a test waits for something that must happen.
const Patience = 15 * time.Second

// URI gives the ID of a user or group in the Domain, unless the name has its own.
func URI(name string) string {
	if !strings.Contains(name, "@") {
		name += "@" + Domain
	}
	return "sip:" + name
}

var buildFolder string

// Main is the TestMain of a package that uses Binary or Start.
func Main(m *testing.M) {
	var err error
	if buildFolder, err = os.MkdirTemp("", "mcxd-lab-"); err != nil {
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
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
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
// and would otherwise give a cached result after the server's code has changed.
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
		t.Fatal("this package's TestMain must call lab.Main")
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

// Eventually polls a condition of which nothing gives notice, and reports
// whether it came to hold.
func Eventually(holds func() bool) bool {
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
