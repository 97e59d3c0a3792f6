package store

import (
	"errors"
	"strconv"
	"testing"
)

func until(record *item) Instant { return record.Until }

func (f fixture) putDeadlines(t *testing.T, deadlines map[string]Instant) {
	must(t, f.Update(func(tx *Tx) error {
		for key, at := range deadlines {
			f.items.Put(tx, key, &item{Until: at})
		}
		return nil
	}))
}

func TestSweepEndsAllThatIsDueAfterARestart(t *testing.T) {
	deadlines := map[string]Instant{"never": 0, "on the dot": 1000, "later": 1001}
	for i := range 2*sweepSize + 1 {
		deadlines[strconv.Itoa(i)] = Instant(i + 1)
	}
	var disk Memory
	newFixture(t, disk.Open()).putDeadlines(t, deadlines)

	f := newFixture(t, disk.Open())
	expiry := NewExpiry(f.items, until, func(tx *Tx, key string, _ *item) { f.items.Delete(tx, key) })
	disk.Fail(errRefused)
	if err := expiry.Sweep(1000); !errors.Is(err, ErrUnavailable) || len(f.numbers()) != len(deadlines) {
		t.Fatalf("a sweep on a failing disk gave %v and left %d records", err, len(f.numbers()))
	}
	disk.Fail(nil)
	must(t, expiry.Sweep(1000))
	f.expect(t, map[string]int{"never": 0, "later": 0})
}

func TestSweepSparesWhatAnEarlierExpiryChanged(t *testing.T) {
	f := newFixture(t, new(Memory).Open())
	expiry := NewExpiry(f.items, until, func(tx *Tx, key string, _ *item) {
		f.items.Delete(tx, key)
		if key == "first" {
			f.items.Put(tx, "renewed", &item{Until: 99})
			f.items.Put(tx, "made lasting", &item{})
			f.items.Delete(tx, "deleted")
		} else {
			t.Errorf("%s expired", key)
		}
	})
	f.putDeadlines(t, map[string]Instant{"first": 1, "renewed": 2, "made lasting": 3, "deleted": 4})
	must(t, expiry.Sweep(10))
	f.expect(t, map[string]int{"renewed": 0, "made lasting": 0})
}
