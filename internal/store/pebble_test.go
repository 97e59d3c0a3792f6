package store

import (
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"
)

func openFolder(t testing.TB, folder string) fixture {
	t.Helper()
	s, err := Open(folder, zerolog.Nop())
	must(t, err)
	return newFixture(t, s)
}

func openOn(t *testing.T, fs vfs.FS) fixture {
	t.Helper()
	s, err := openPebble(fs, "data", processClock, zerolog.Nop())
	must(t, err)
	return newFixture(t, s)
}

func expectError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q", err, text)
	}
}

func TestReopen(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "new", "data")
	f := openFolder(t, folder)
	neighbour, err := NewTable[string, item](f.Store, "items", nil)
	must(t, errors.Join(err, f.put("", 1), f.put("a/\xff", 2), f.put("gone", 3)))
	must(t, f.Update(func(tx *Tx) error {
		f.items.Delete(tx, "gone")
		neighbour.Put(tx, "other", &item{N: 4})
		return nil
	}))
	must(t, f.Close())

	f = openFolder(t, folder)
	f.expect(t, map[string]int{"": 1, "a/\xff": 2})
	neighbour, err = NewTable(f.Store, "items", func(_ string, record *item) error { record.N *= 10; return nil })
	must(t, err)
	fixture{f.Store, neighbour}.expect(t, map[string]int{"other": 40})

	_, err = NewTable(f.Store, "items", func(string, *item) error { return errRefused })
	expectError(t, err, `stored record "items/other" cannot be read: refused`)
	_, err = NewTable[string, string](f.Store, "items", nil)
	expectError(t, err, `stored record "items/other" cannot be read`)
	_, err = NewTable[string, item](f.Store, "item/a", nil)
	expectError(t, err, "has a /")
}

func TestWhateverIsEncodedDecodes(t *testing.T) {
	type chain struct {
		Next *chain
		Text string
		Many []bool
	}
	stored := &chain{Text: "\xff", Many: make([]bool, 200_000)}
	for range 100 {
		stored = &chain{Next: stored}
	}
	data, err := Encode(stored)
	loaded := new(chain)
	must(t, errors.Join(err, Decode(data, loaded)))
	for loaded.Next != nil {
		loaded = loaded.Next
	}
	if loaded.Text != "\xff" || len(loaded.Many) != 200_000 {
		t.Errorf("got %q and %d values", loaded.Text, len(loaded.Many))
	}
}

// A crash keeps all that was acknowledged, and never half of a transaction.
func TestCrash(t *testing.T) {
	fs := vfs.NewCrashableMem()
	f := openOn(t, fs)
	var acked atomic.Int64
	var writers sync.WaitGroup
	progress := make(chan struct{}, 1)
	for range 4 {
		writers.Go(func() {
			for f.Update(func(tx *Tx) error {
				n := f.number(tx, "up") + 1
				f.items.Put(tx, "up", &item{N: n})
				f.items.Put(tx, "down", &item{N: -n})
				tx.OnCommit(func() { acked.Store(int64(n)) })
				return nil
			}) == nil {
				select {
				case progress <- struct{}{}:
				default:
				}
			}
		})
	}
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 10 {
		<-progress
		promised := int(acked.Load())
		after := openOn(t, fs.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: round % 2 * 50, RNG: random}))
		if got := after.numbers(); got["up"] < promised || got["down"] != -got["up"] {
			t.Errorf("%d was acknowledged, but %v survived", promised, got)
		}
		must(t, after.Close())
	}
	must(t, f.Close())
	writers.Wait()
}

func TestNewerFormatIsRefused(t *testing.T) {
	fs, newer := vfs.NewMem(), strconv.Itoa(FormatVersion+1)
	f := openOn(t, fs)
	must(t, errors.Join(f.backend.(committer).commit([]write{{formatKey, []byte(newer)}}), f.Close()))
	for range 2 { // a refusal must leave neither a lock nor a change
		_, err := openPebble(fs, "data", processClock, zerolog.Nop())
		expectError(t, err, "data folder data: it has format version "+newer)
	}
}

func TestOlderFormatIsMarked(t *testing.T) {
	fs := vfs.NewMem()
	f := openOn(t, fs)
	must(t, errors.Join(f.put("a", 1), f.backend.(committer).commit([]write{{formatKey, []byte("1")}}), f.Close()))
	log := new(journal)
	must(t, openAt(t, fs, new(wallClock), log.logger()).Close())
	f = openAt(t, fs, new(wallClock), log.logger())
	if n := log.count(`"from":1,"to":` + strconv.Itoa(FormatVersion)); n != 1 {
		t.Errorf("the upgrade was logged %d times", n)
	}
	f.expect(t, map[string]int{"a": 1})
	marks, err := collect(f.backend.scan, formatKey)
	if err != nil || len(marks) != 1 || string(marks[0].value) != strconv.Itoa(FormatVersion) {
		t.Errorf("the folder is marked %q, %v", marks, err)
	}
}

// smallDisk reports the free space that a test sets.
type smallDisk struct {
	vfs.FS
	free atomic.Uint64
}

func (d *smallDisk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: d.free.Load(), TotalBytes: 1 << 30}, nil
}

func TestFullDiskRefusesWritesUntilThereIsRoom(t *testing.T) {
	disk := &smallDisk{FS: vfs.NewMem()}
	f := openOn(t, disk)
	disk.free.Store(diskReserve)
	if err := f.increment("n"); !errors.Is(err, ErrUnavailable) {
		t.Errorf("a write to a full disk gave %v", err)
	}
	disk.free.Store(2 * diskReserve)
	must(t, errors.Join(f.increment("n"), f.Close()))
	openOn(t, disk).expect(t, map[string]int{"n": 1})
}

func TestSecondOpenIsRefused(t *testing.T) {
	const variable, inUse = "STORE_TEST_FOLDER", "is in use by another mcxd"
	if folder := os.Getenv(variable); folder != "" {
		_, err := Open(folder, zerolog.Nop())
		expectError(t, err, inUse)
		return
	}
	folder, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(folder, link))
	f := openFolder(t, folder)
	for _, path := range []string{folder, link} {
		_, err := Open(path, zerolog.Nop())
		expectError(t, err, inUse)
	}
	// This comes last, to show that the refusals above did not drop the lock.
	other := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	other.Env = append(os.Environ(), variable+"="+folder)
	if out, err := other.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
		t.Errorf("another process: %v\n%s", err, out)
	}
	must(t, f.put("a", 1))
}
