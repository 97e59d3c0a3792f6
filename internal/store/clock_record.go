package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rs/zerolog"
)

const (
	// clockCheckEvery bounds how long Instant.Time is wrong after a step of the wall clock.
	clockCheckEvery = 250 * time.Millisecond
	// clockSaveEvery bounds how far the clock goes back if the machine boots with an earlier time.
	clockSaveEvery = time.Minute
	// clockKey is the one key of the clock's table.
	clockKey = "clock"
)

// clockRecord is what the store keeps of its clock.
type clockRecord struct {
	// Reading is empty in a cluster, where the leases carry the clock.
	Reading clockReading `cbor:"1,keyasint"`
	// Shift is added to the steady time. Restore sets it, so that the clock is that of the restored deadlines.
	Shift  Instant `cbor:"2,keyasint,omitempty"`
	Serial Instant `cbor:"3,keyasint,omitempty"` // the last result of Store.Serial
}

// clockReading is the clocks of a machine at one moment.
type clockReading struct {
	Steady Instant       `cbor:"1,keyasint,omitempty"`
	Wall   Instant       `cbor:"2,keyasint,omitempty"`
	Boot   string        `cbor:"3,keyasint,omitempty"` // empty if the system does not tell
	Uptime time.Duration `cbor:"4,keyasint,omitempty"`
}

func (c *clock) read() clockReading {
	return clockReading{Steady: c.steady(), Wall: Instant(c.wall().UnixMilli()), Boot: bootID(), Uptime: uptime()}
}

// since returns the time from a reading of an earlier run. Across a reboot only the wall clock tells.
func (r clockReading) since(earlier clockReading) time.Duration {
	if r.Boot != "" && r.Boot == earlier.Boot {
		return max(r.Uptime-earlier.Uptime, 0)
	}
	return max(r.Wall.Sub(earlier.Wall), 0)
}

// loadClock declares the clock's table, and continues the clock from it.
func (s *Store) loadClock() (err error) {
	if s.clockTable, err = NewLocalTable[string, clockRecord](s, "clock", nil); err != nil {
		return err
	}
	s.clockTable.Follow(func(_ string, _, after *clockRecord) {
		s.clock.shift.Store(int64(cmp.Or(after, &clockRecord{}).Shift))
	})
	var record clockRecord
	s.View(func(r Reader) { record = s.clockRecord(r) })
	if record.Shift != 0 {
		s.clock.shift.Store(int64(record.Shift))
	}
	if last := record.Reading; last.Steady != 0 {
		s.clock.resume(last.Steady.Add(s.clock.read().since(last)))
	}
	return nil
}

func (s *Store) clockRecord(r Reader) clockRecord {
	if record := s.clockTable.Get(r, clockKey); record != nil {
		return *record
	}
	return clockRecord{}
}

func (s *Store) changeClockRecord(tx *Tx, change func(*clockRecord)) {
	record := s.clockRecord(tx)
	change(&record)
	s.clockTable.Put(tx, clockKey, &record)
}

// Serial returns Now, or else the next Instant that is later than every Serial before it, on any node
// and in any run. A peer can order our requests by it.
func (s *Store) Serial(tx *Tx) (serial Instant) {
	s.changeClockRecord(tx, func(record *clockRecord) {
		record.Serial = max(s.clock.now(), record.Serial+1)
		serial = record.Serial
	})
	return serial
}

// restoreClockOffset makes the clock as far from the wall clock as that of an export was.
func (s *Store) restoreClockOffset(tx *Tx, offset Instant) {
	shift := offset - Instant(s.clock.skew.Load())
	if shift.Sub(s.clockRecord(tx).Shift).Abs() > clockTolerance {
		s.changeClockRecord(tx, func(record *clockRecord) { record.Shift = shift })
	}
}

// saveClock stores a reading, from which the next run continues.
func (s *Store) saveClock() error {
	if s.cluster != nil {
		return nil
	}
	reading := s.clock.read()
	return s.Update(func(tx *Tx) error {
		s.changeClockRecord(tx, func(record *clockRecord) { record.Reading = reading })
		return nil
	})
}

// watchClock follows the steps of the wall clock until Close.
func (s *Store) watchClock(log zerolog.Logger) {
	if offset := s.clock.offset(); offset != 0 {
		log.Info().Stringer("wall_clock_ahead", Instant(0).Sub(offset)).
			Msg("the wall clock differs from the store's clock, by which deadlines run")
	}
	due := s.saveClock() != nil // the store logs why it refuses writes
	saved := time.Now()
	check := func() {
		if step := s.clock.measureStep(); step != 0 {
			log.Warn().Stringer("step", step).Msg("the wall clock has stepped: deadlines are not affected")
			due = true
		}
		if due || time.Since(saved) >= clockSaveEvery {
			due, saved = s.saveClock() != nil, time.Now()
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	s.stopClockWatch = func() { cancel(); <-ended }
	go func() {
		defer close(ended)
		for sleep(ctx, clockCheckEvery) {
			check()
		}
		check()
	}()
}
