package e2e

import (
	"errors"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"mcxd/internal/test/harness"
)

var smallDisk = flag.Bool("small-disk", false, "also fill a real file system, which needs user namespaces")

// ownMounts is an environment variable, set when the test binary runs in its own mount namespace.
const ownMounts = "E2E_OWN_MOUNTS"

func TestFullDisk(t *testing.T) {
	t.Parallel()
	switch {
	case os.Getenv(ownMounts) != "":
		fillRealDisk(t)
	case *smallDisk:
		rerunWithOwnMounts(t)
		fallthrough
	default:
		failWrites(t)
	}
}

// failWrites makes the kernel fail a write to the store's log although the disk has free space. The first write fails
// completely, and the second partway.
func failWrites(t *testing.T) {
	server, l := startLedger(t)
	server.AllowErrors("*file too large*")
	for _, room := range []int64{-1, 100_000} {
		work := l.start(t)
		l.advance(t, 20)
		logs, _ := filepath.Glob(filepath.Join(server.Data, "store", "*.log"))
		newest, err := os.Stat(logs[len(logs)-1])
		if err != nil {
			t.Fatal(err)
		}
		server.LimitFileSize(uint64(newest.Size() + room))
		if !harness.Eventually(work.broken.Load) {
			t.Fatalf("the server goes on, and has refused: %v", work.stop())
		}
		if exit, _ := errors.AsType[*exec.ExitError](server.AwaitExit()); exit == nil || exit.ExitCode() != 1 {
			t.Errorf("the server ended with %v", exit)
		}
		work.stop()
		server.AwaitLog(harness.Fields{"level": "fatal", "message": "*file too large*"})
		start := server.Command("serve", "--config", server.Config)
		start.Path = "/bin/sh"
		start.Args = append([]string{"sh", "-c", `ulimit -f 1 && exec "$@"`, "sh"}, start.Args...)
		needFailedStart(t, start, "file too large")
		server.Restart()
		l.audit(t)
	}
}

func needFailedStart(t *testing.T, start *exec.Cmd, reason string) {
	t.Helper()
	var out strings.Builder
	start.Stdout, start.Stderr = &out, &out
	if err := start.Start(); err != nil {
		t.Fatal(err)
	}
	defer time.AfterFunc(harness.Timeout, func() { _ = start.Process.Kill() }).Stop()
	if _ = start.Wait(); start.ProcessState.ExitCode() != 1 || !strings.Contains(out.String(), reason) {
		t.Errorf("a start that must fail for %q ended with %v, and wrote %d bytes:\n%.1000s",
			reason, start.ProcessState, out.Len(), &out)
	}
}

func rerunWithOwnMounts(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), ownMounts+"=true")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Unshareflags: syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	if t.Logf("on a tmpfs:\n%s", out); err != nil {
		t.Error(err)
	}
}

// filler is another program's file on the server's disk.
type filler struct {
	*os.File
	size int64
}

// grow allocates size more bytes, or all that are left, and reports whether there were enough.
func (f *filler) grow(size int64) bool {
	for step := size; step >= 4096; {
		if syscall.Fallocate(int(f.Fd()), 0, f.size, step) != nil {
			step /= 2
		} else if f.size += step; step == size {
			return true
		}
	}
	return false
}

func (f *filler) empty(t *testing.T) {
	if f.size = 0; f.Truncate(0) != nil {
		t.Fatal("the filler cannot be emptied")
	}
}

func mountSmallDisk(t *testing.T) *filler {
	disk := filepath.Dir(t.TempDir()) // which will hold the server's folder
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=256m"); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	file, err := os.Create(filepath.Join(disk, "filler"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	return &filler{File: file}
}

func fillRealDisk(t *testing.T) {
	other := mountSmallDisk(t)
	server, l := startLedger(t)
	server.AllowErrors("*free some space*", "*no space left*")
	for _, step := range []int64{4 << 20, 1 << 30, 1 << 30} { // slowly, and at once
		work := l.start(t)
		for l.advance(t, 20); other.grow(step); {
			time.Sleep(10 * time.Millisecond)
		}
		work.running.Wait()
		if len(work.refusals) != len(l.writers) {
			t.Fatalf("%d of %d writers were refused", len(work.refusals), len(l.writers))
		}
		for _, refusal := range work.refusals {
			if refusal.Status() != 503 || refusal.Get("Retry-After") == "" {
				t.Errorf("a full disk gave:\n%s", refusal)
			}
		}
		server.AwaitLog(harness.Fields{"message": "the store refuses writes", "error": "*free some space"})
		xcapCall(t, server, 200, "GET", byID(groupsFor(1)[0]), "", "")
		needReadyBesideRefusals(t, server)
		other.empty(t)
		l.audit(t)
		server.AwaitLog(harness.Fields{"message": "the store has room again"})
	}
	l.crash(t, server, 50, func() {
		other.grow(1 << 30)
		needFailedStart(t, server.Command("serve", "--config", server.Config), "no space left")
		other.empty(t)
	})
}

func needReadyBesideRefusals(t *testing.T, server *harness.Server) {
	var writers sync.WaitGroup
	defer writers.Wait()
	for range 4 {
		writers.Go(func() {
			for range 100 {
				_, _ = server.TryCall("POST", "/api/v1/users", server.AdminToken(), `{"id":"late"}`, asJSON)
			}
		})
	}
	for range 200 {
		needResponse(t, server.Call("GET", "/readyz", "", ""), 200)
	}
}
