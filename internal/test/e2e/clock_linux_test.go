//go:build stepclock

package e2e

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/pgtest"
)

// steppedTime is added to Go's package time. The seconds to add to the wall clock are in a file beside --config.
const steppedTime = `package time

import (
	"syscall"
	"unsafe"
)

var wallStep = func() *int64 {
	line := make([]byte, 4096)
	fd, _ := syscall.Open("/proc/self/cmdline", syscall.O_RDONLY, 0)
	n, _ := syscall.Read(fd, line)
	syscall.Close(fd)
	for start, i, previous := 0, 0, ""; i < n; i++ {
		if line[i] != 0 {
			continue
		}
		if previous == "--config" {
			fd, _ = syscall.Open(string(line[start:i])+".clock", syscall.O_RDWR|syscall.O_CREAT, 0o600)
			syscall.Ftruncate(fd, 8)
			shared, _ := syscall.Mmap(fd, 0, 8, syscall.PROT_READ, syscall.MAP_SHARED)
			return (*int64)(unsafe.Pointer(&shared[0]))
		}
		previous, start = string(line[start:i]), i+1
	}
	return new(int64)
}()
`

// buildWithSteppedClock must come before any other use of the binary. The machine's clock is never changed.
func buildWithSteppedClock(t *testing.T) {
	root, rootErr := exec.Command("go", "env", "GOROOT").Output()
	library, folder := filepath.Join(strings.TrimSpace(string(root)), "src", "time"), t.TempDir()
	source, readErr := os.ReadFile(filepath.Join(library, "time.go"))
	const start = "func Now() Time {\n\tsec, nsec, mono := runtimeNow()\n"
	replace := map[string]string{}
	for name, text := range map[string]string{
		"time.go": strings.Replace(string(source), start, start+"\tsec += *wallStep\n", 1), "step.go": steppedTime,
	} {
		replace[filepath.Join(library, name)] = filepath.Join(folder, name)
		readErr = errors.Join(readErr, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	path := filepath.Join(folder, "overlay.json")
	if err := errors.Join(rootErr, readErr, err, os.WriteFile(path, overlay, 0o600)); err != nil {
		t.Fatal(err)
	}
	flags := os.Getenv("GOFLAGS")
	err = os.Setenv("GOFLAGS", flags+" -overlay="+path) // t.Setenv would forbid parallel subtests
	harness.Binary(t)
	if err := errors.Join(err, os.Setenv("GOFLAGS", flags)); err != nil {
		t.Fatal(err)
	}
}

// setWallClock puts a server's wall clock that far ahead of the machine's, and waits until the server has noticed.
func setWallClock(t *testing.T, server *harness.Server, ahead time.Duration) {
	t.Helper()
	file, err := os.OpenFile(server.Config+".clock", os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(binary.Write(file, binary.NativeEndian, int64(ahead/time.Second)), file.Close()); err != nil {
		t.Fatal(err)
	}
	time.Sleep(2500 * time.Millisecond) // for the sweeps and the renewals of leases too
	server.AwaitLog(harness.Fields{"message": "the wall clock has stepped: deadlines are not affected"})
}

// affiliatedSince reads the time of a user's first affiliation from the API.
func affiliatedSince(t *testing.T, server *harness.Server, user string) time.Time {
	t.Helper()
	body := needResponse(t, server.CallHere(http.MethodGet, "/api/v1/users/"+user, ""), 200, `"since":`).Body
	since, err := time.Parse(time.RFC3339, regexp.MustCompile(`"since":"(.*?)"`).FindStringSubmatch(body)[1])
	if err != nil {
		t.Fatal(err)
	}
	return since
}

func TestWallClockSteps(t *testing.T) {
	buildWithSteppedClock(t)
	for _, step := range []time.Duration{5 * time.Hour, -5 * time.Hour} {
		for name, test := range map[string]func(*testing.T, time.Duration){
			"one node": stepUnderOneNode, "cluster": stepUnderACluster, "partners": stepBetweenPartners, "GMSs": stepBetweenGMSs,
		} {
			t.Run(name+" "+step.String(), func(t *testing.T) { test(t, step) })
		}
	}
}

func stepUnderOneNode(t *testing.T, step time.Duration) {
	t.Parallel()
	server := harness.Start(t, quietDemo)
	bob, alice := loggedOnAt(server, harness.UDP, "bob"), loggedOnAt(server, harness.UDP, "alice")
	bob.Do(bob.Affiliate("1", fireSouth), 200)
	watch, since := bob.Subscribe(bob.Watch(bob.User)), affiliatedSince(t, server, "bob")
	carol := server.NewAgent(harness.UDP).NewClient("mcptt", "carol", "phone")
	register := carol.Register("")
	carol.Authenticate(register, carol.Do(register, 401))

	setWallClock(t, server, step)
	carol.Do(register, 200)
	for range 2 {
		bob.Do(watch.Refresh(), 200)
		awaitGroups(t, bob, fireSouth)
		awaitGroups(t, alice)
		if moved := affiliatedSince(t, server, "bob").Sub(since); moved != step {
			t.Errorf("the time of the affiliation has moved by %v", moved)
		}
		server.Kill()
		server.Restart()
	}
}

func stepUnderACluster(t *testing.T, step time.Duration) {
	t.Parallel()
	nodes := harness.StartNodes(t, pgtest.Database(t), 2, quietDemo)
	first, second := nodes[0], nodes[1]
	bob := loggedOnAt(second, harness.UDP, "bob")
	bob.Do(bob.Affiliate("1", fireSouth), 200)
	setWallClock(t, first, step)
	if strings.Contains(first.Log(), "lost its lease") {
		t.Error("the step has cost a node its lease")
	}
	first.Restart()
	second.Restart() // the node with the other wall clock now leads

	carol := second.NewAgent(harness.UDP).NewClient("mcptt", "carol", "phone")
	register := carol.Register("")
	carol.Authenticate(register, carol.Do(register, 401))
	carol.Use(first)
	carol.Do(register, 200)
	time.Sleep(2 * time.Second)
	for _, c := range []*harness.Client{bob, carol} {
		c.Do(c.Affiliate("2", fireSouth), 200)
		awaitGroups(t, c, fireSouth)
	}
}

func stepBetweenPartners(t *testing.T, step time.Duration) {
	t.Parallel()
	s, id := startTwoSystems(t, ""), harness.URI("incident")
	s.join()
	s.alice.Do(s.regroupRequest("create", id), 200)
	setWallClock(t, s.home, step)
	for range 2 {
		s.alice.Do(s.regroupRequest("remove", id), 200)
		s.awaitNoRegroup(id)
		s.home.Restart()
		s.alice.Do(s.regroupRequest("create", id), 200)
		awaitMention(t, s.partner, partnersGroup, id, true)
		awaitGroups(t, s.bob, partnersGroup, id)
	}
}

func stepBetweenGMSs(t *testing.T, step time.Duration) {
	s := startTwoGMSs(t)
	needResponse(t, s.form(), 200)
	setWallClock(t, s.home, step)
	for range 2 {
		s.tearDown()
		s.agree(false)
		s.home.Restart()
		needResponse(t, s.form(), 200)
		s.agree(true)
	}
}
