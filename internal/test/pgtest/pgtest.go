// Package pgtest runs a real PostgreSQL for tests, on loopback.
//
// A test binary runs initdb once and copies the result for each server. Most tests use a Database on a shared server. A
// test that kills or pauses PostgreSQL starts a Server of its own. Every server ends with the test binary.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"mcxd/internal/test/testenv"
)

// Password is in every URL, so that tests can check that it is never shown.
var Password = rand.Text()

// installation is what the servers of a test binary have in common.
type installation struct {
	bin, folder  string
	user         *syscall.Credential // set only under root, because PostgreSQL refuses to run as root
	cleanerStdin io.Closer           // when it closes, the folder is removed
}

var errNotInstalled = errors.New("PostgreSQL (Debian's package postgresql)")

var install = sync.OnceValues(func() (*installation, error) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		return nil, errNotInstalled
	}
	folder, err := os.MkdirTemp("", "pgtest")
	if err != nil {
		return nil, err
	}
	in := &installation{bin: filepath.Dir(found[len(found)-1]), folder: folder}
	cleaner := exec.Command("sh", "-c", `read -r _; sleep 1; rm -rf "$0"`, folder)
	if in.cleanerStdin, err = cleaner.StdinPipe(); err != nil {
		return nil, err
	}
	if err := errors.Join(cleaner.Start(), in.dropRoot()); err != nil {
		return nil, err
	}
	return in, in.run("sh", "-c",
		`echo "$1" >password && "$0" -D template -U mcxd -A password --pwfile password `+
			`-E UTF8 --locale C --no-sync --wal-segsize 1`,
		filepath.Join(in.bin, "initdb"), Password)
})

func (in *installation) dropRoot() error {
	if os.Geteuid() != 0 {
		return nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		return err
	}
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	in.user = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return errors.Join(uidErr, gidErr, os.Chown(in.folder, uid, gid))
}

func (in *installation) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.SysProcAttr = in.folder, &syscall.SysProcAttr{Credential: in.user}
	return cmd
}

func (in *installation) run(program string, args ...string) error {
	if out, err := in.command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return nil
}

// Server is a running PostgreSQL.
type Server struct {
	*installation
	data, port string
	settings   []string
	supervisor *exec.Cmd
	stdin      io.Closer // when it closes, the server ends
}

// newServer starts a server on a copy of the template, or as a standby if primary is not nil.
func newServer(primary *Server, settings ...string) (*Server, error) {
	in, err := install()
	if err != nil {
		return nil, err
	}
	probe, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &Server{installation: in, data: filepath.Join(in.folder, rand.Text()), settings: settings}
	s.port = strconv.Itoa(probe.Addr().(*net.TCPAddr).Port)
	if primary == nil {
		err = in.run("cp", "-a", "template", s.data)
	} else {
		err = in.run(filepath.Join(in.bin, "pg_basebackup"), "-d", primary.URL(), "-D", s.data,
			"--write-recovery-conf", "--checkpoint", "fast", "--no-sync")
	}
	if err := errors.Join(err, probe.Close()); err != nil {
		return nil, err
	}
	return s, s.start()
}

func (s *Server) start() (err error) {
	args := []string{
		"-c", `"$@" >>"$0.log" 2>&1 & read -r _; kill -QUIT $!; wait`, s.data,
		filepath.Join(s.bin, "postgres"), "-D", s.data, "-p", s.port,
	}
	// A killed server loses nothing without fsync; only a crash of the machine would.
	defaults := []string{
		"listen_addresses=127.0.0.1", "unix_socket_directories=", "fsync=off", "shared_buffers=32MB",
		"max_connections=200", "dynamic_shared_memory_type=mmap",
	}
	for _, setting := range append(defaults, s.settings...) {
		args = append(args, "-c", setting)
	}
	s.supervisor = s.command("sh", args...)
	if s.stdin, err = s.supervisor.StdinPipe(); err != nil {
		return err
	}
	if err := s.supervisor.Start(); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if err = execute(s.URL(), "SELECT"); err == nil {
			return nil
		}
	}
	log, _ := os.ReadFile(s.data + ".log")
	return fmt.Errorf("PostgreSQL did not start: %w\n%s", err, log)
}

func execute(url, sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}

func check(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, errNotInstalled) {
		testenv.Missing(t, err.Error())
	} else if err != nil {
		t.Fatal(err)
	}
}

// Exec runs SQL in a database.
func Exec(t testing.TB, url, sql string) {
	t.Helper()
	check(t, execute(url, sql))
}

var shared = sync.OnceValues(func() (*Server, error) { return newServer(nil) })

// Database returns the URL of a new, empty database.
func Database(t testing.TB) string {
	t.Helper()
	s, err := shared()
	check(t, err)
	name := "test_" + strings.ToLower(rand.Text())
	Exec(t, s.URL(), "CREATE DATABASE "+name+" STRATEGY file_copy")
	return s.url(name)
}

// Start starts a server for this test alone. Each setting has the form "fsync=on".
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	return own(t, nil, settings...)
}

// StartWithStandby starts a primary and its synchronous standby. It also returns a URL that lists both, the standby
// first.
func StartWithStandby(t testing.TB) (primary, standby *Server, both string) {
	t.Helper()
	primary = Start(t, "synchronous_standby_names=*", "wal_keep_size=64MB")
	standby = own(t, primary, "wal_retrieve_retry_interval=100ms")
	return primary, standby, strings.Replace(primary.URL(), "@", "@127.0.0.1:"+standby.port+",", 1)
}

// Promote makes a standby accept writes.
func (s *Server) Promote(t testing.TB) {
	t.Helper()
	Exec(t, s.URL(), "SELECT pg_promote()")
}

func own(t testing.TB, primary *Server, settings ...string) *Server {
	t.Helper()
	s, err := newServer(primary, settings...)
	check(t, err)
	t.Cleanup(func() {
		s.Resume(t)
		s.Stop(t)
		check(t, os.RemoveAll(s.data))
	})
	return s
}

// URL returns the URL of the server's default database, which is empty at first.
func (s *Server) URL() string { return s.url("postgres") }

func (s *Server) url(database string) string {
	return fmt.Sprintf("postgres://mcxd:%s@127.0.0.1:%s/%s?sslmode=disable", Password, s.port, database)
}

// Stop ends the server as a crash does: at once, with no checkpoint, and aborting open transactions.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	if s.supervisor != nil {
		check(t, errors.Join(s.stdin.Close(), s.supervisor.Wait()))
		s.supervisor = nil
	}
}

// Restart starts a stopped server on the same port, and waits for its recovery.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	check(t, s.start())
}

// Pause freezes the server. Connections stay open, and nothing answers.
func (s *Server) Pause(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGSTOP)
}

// Resume undoes Pause.
func (s *Server) Resume(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGCONT)
}

func (s *Server) signal(t testing.TB, signal syscall.Signal) {
	t.Helper()
	if s.supervisor != nil {
		check(t, signalBelow(s.supervisor.Process.Pid, signal))
	}
}

// signalBelow signals every descendant separately, because each PostgreSQL process has its own process group.
func signalBelow(parent int, signal syscall.Signal) error {
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", parent))
	for child := range strings.FieldsSeq(string(children)) {
		if pid, _ := strconv.Atoi(child); pid > 0 && syscall.Kill(pid, signal) == nil {
			_ = signalBelow(pid, signal) // it may have ended meanwhile
		}
	}
	return err
}
