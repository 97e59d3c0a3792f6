package store

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"

	"mcxd/internal/test/pgtest"
)

// wallClock is a machine's wall clock that a test steps.
type wallClock struct{ ahead atomic.Int64 }

func (w *wallClock) now() time.Time { return time.Now().Round(0).Add(time.Duration(w.ahead.Load())) }

func (w *wallClock) step(d time.Duration) { w.ahead.Add(int64(d)) }

// openAt starts a process on a machine with that wall clock.
func openAt(t *testing.T, fs vfs.FS, wall *wallClock, log zerolog.Logger) fixture {
	t.Helper()
	s, err := openPebble(fs, "data", newClock(wall.now), log)
	must(t, err)
	return newFixture(t, s)
}

func (j *journal) logger() zerolog.Logger {
	return zerolog.New(writerFunc(func(line []byte) (int, error) { j.add(string(line)); return len(line), nil }))
}

func (j *journal) count(text string) int { return strings.Count(strings.Join(j.read(), ""), text) }

// runs reports whether the store's clock is that far ahead of the true time, within a margin for a loaded machine.
func (f fixture) runs(ahead time.Duration) bool {
	return (f.clock.now().Sub(Instant(time.Now().UnixMilli())) - ahead).Abs() < 5*time.Minute
}

func (f fixture) expectClock(t *testing.T, when string, ahead time.Duration) {
	t.Helper()
	if !f.runs(ahead) {
		t.Errorf("%s the clock is %v ahead, want %v", when, f.clock.now().Sub(Instant(time.Now().UnixMilli())), ahead)
	}
}

// closeForReboot makes the next run find a reading of another boot.
func (f fixture) closeForReboot(t *testing.T) {
	t.Helper()
	f.stopClockWatch()
	must(t, f.Update(func(tx *Tx) error {
		f.changeClockRecord(tx, func(record *clockRecord) { record.Reading.Boot = "another" })
		return nil
	}))
	must(t, f.Close())
}

func eachStep(t *testing.T, test func(*testing.T, time.Duration)) {
	for _, step := range []time.Duration{5 * time.Hour, -5 * time.Hour} {
		t.Run(step.String(), func(t *testing.T) { t.Parallel(); test(t, step) })
	}
}

func TestClockIgnoresAStepAlsoAfterARestart(t *testing.T) {
	eachStep(t, func(t *testing.T, step time.Duration) {
		fs, wall, log := vfs.NewMem(), new(wallClock), new(journal)
		f := openAt(t, fs, wall, log.logger())
		wall.step(step)
		f.expectClock(t, "after the step", 0)
		eventually(t, "the warning", func() bool { return log.count(fmt.Sprintf(`"step":"%v"`, step)) == 1 })
		if got := Instant(0).Sub(f.clock.offset()); got != step {
			t.Errorf("times are shown %v later, want %v", got, step)
		}

		f.closeForReboot(t)
		f = openAt(t, fs, wall, log.logger())
		f.expectClock(t, "after a reboot", 0)
		if got := Instant(0).Sub(f.clock.offset()); got != step {
			t.Errorf("after a reboot times are shown %v later, want %v", got, step)
		}

		must(t, f.Close())
		if bootID() != "" {
			wall.step(step)
			openAt(t, fs, wall, log.logger()).expectClock(t, "after a step between two runs", 0)
		}
	})
}

func TestClockCountsTheTimeWithoutPowerButNeverGoesBack(t *testing.T) {
	eachStep(t, func(t *testing.T, step time.Duration) {
		fs, wall := vfs.NewMem(), new(wallClock)
		openAt(t, fs, wall, zerolog.Nop()).closeForReboot(t)
		wall.step(step)
		openAt(t, fs, wall, zerolog.Nop()).expectClock(t, "after a reboot", max(step, 0))
	})
}

func (f fixture) serial(t *testing.T) (serial Instant) {
	t.Helper()
	must(t, f.Update(func(tx *Tx) error { serial = f.Serial(tx); return nil }))
	return serial
}

func TestExportCarriesItsClock(t *testing.T) {
	eachStep(t, func(t *testing.T, step time.Duration) {
		wall := new(wallClock)
		old := openAt(t, vfs.NewMem(), wall, zerolog.Nop())
		wall.step(step)
		eventually(t, "the step", func() bool { return old.clock.offset() != 0 })
		must(t, old.put("a", 1))

		fs := vfs.NewMem()
		f := openAt(t, fs, wall, zerolog.Nop())
		f.expectClock(t, "in a new store", step)
		first := f.serial(t)
		must(t, f.Restore(bytes.NewReader(old.export(t))))
		f.expectClock(t, "after the restore", 0)
		must(t, f.Close())
		f = openAt(t, fs, wall, zerolog.Nop())
		f.expectClock(t, "after a restart", 0)
		if !bytes.Equal(f.export(t), old.export(t)) {
			t.Error("the export has changed")
		}
		if second, third := f.serial(t), f.serial(t); second <= first || third <= second {
			t.Errorf("the serials are %d, %d and %d", first, second, third)
		}
	})
}

func TestNodesShareOneClock(t *testing.T) {
	eachStep(t, func(t *testing.T, step time.Duration) {
		url, wrong := pgtest.Database(t), new(wallClock)
		wrong.step(step)
		open := func(wall *wallClock) fixture { return openNode(t, Cluster{URL: URL(url), clock: newClock(wall.now)}) }
		a, b := open(new(wallClock)), open(wrong)
		a.expectClock(t, "at the first node", 0)
		b.expectClock(t, "at a node with another wall clock", 0)

		// A machine that was frozen has missed some time.
		b.clock.start.Add(-int64(time.Hour))
		if first, second := a.serial(t), b.serial(t); second <= first {
			t.Errorf("the serials are %d and %d", first, second)
		}
		eventually(t, "the node to catch up", func() bool { return b.runs(0) })

		must(t, errors.Join(a.Close(), b.Close()))
		open(wrong).expectClock(t, "after all nodes had stopped", 0)
	})
}

// The step is injected by a function that the search path finds before PostgreSQL's own.
func TestStepOfTheDatabasesClockEndsNoLease(t *testing.T) {
	eachStep(t, func(t *testing.T, step time.Duration) {
		url := pgtest.Database(t)
		pgtest.Exec(t, url, `CREATE TABLE step AS SELECT interval '0' AS ahead;
			CREATE FUNCTION clock_timestamp() RETURNS timestamptz LANGUAGE sql
			AS 'SELECT pg_catalog.clock_timestamp() + ahead FROM step'`)
		options := Cluster{URL: URL(url).with("search_path", "public,pg_catalog"), clock: newClock(time.Now)}
		a := openNode(t, options)
		m := a.cluster.members
		m.stop() // as between two renewals
		m.workers.Wait()
		options.clock = newClock(time.Now)
		b := openNode(t, options)
		pgtest.Exec(t, url, fmt.Sprintf("UPDATE step SET ahead = '%d s'", step/time.Second))
		for range 2 {
			b.awaitRenewal(t)
		}
		options.clock = newClock(time.Now)
		c := openNode(t, options)
		c.expectClock(t, "at a node that joined after the step", 0)
		if live := c.live(); len(live) != 3 {
			t.Errorf("the nodes are %v", live)
		}
	})
}

func (f fixture) awaitRenewal(t *testing.T) {
	t.Helper()
	deadline := func() time.Time {
		m := f.cluster.members
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.deadline
	}
	last := deadline()
	eventually(t, "a renewal of the lease", func() bool { return deadline().After(last) })
}
