package store

import (
	"sync/atomic"
	"time"
)

// Instant is a point in time on the store's clock, in milliseconds. That clock starts from the wall
// clock's count since 1970, but ignores its steps, continues after a restart, and is the same on all
// nodes. So compare an Instant only with another, and convert it with Time to show or send it.
type Instant int64

// Now is the current Instant.
func Now() Instant { return processClock.now() }

// InstantOf returns the Instant at which the wall clock shows t.
func InstantOf(t time.Time) Instant { return Instant(t.UnixMilli()) + processClock.offset() }

// Time returns the instant on the wall clock as that is set now, in UTC.
func (i Instant) Time() time.Time { return time.UnixMilli(int64(i - processClock.offset())).UTC() }

// Add returns the instant d later.
func (i Instant) Add(d time.Duration) Instant { return i + Instant(d.Milliseconds()) }

// Sub returns the time from an earlier instant to i.
func (i Instant) Sub(earlier Instant) time.Duration {
	return time.Duration(i-earlier) * time.Millisecond
}

// clockTolerance is the largest difference between two clocks that counts as none.
const clockTolerance = 2 * time.Second

// processClock is set by the store that the process opens.
var processClock = newClock(time.Now)

// clock counts on the monotonic clock. Its steady time never goes back once the store is open.
type clock struct {
	wall   func() time.Time
	origin time.Time
	start  atomic.Int64 // the steady time at origin, in nanoseconds
	skew   atomic.Int64 // the steady time less the wall clock, when that last stepped
	shift  atomic.Int64 // an Instant less the steady time: see clockRecord.Shift
}

func newClock(wall func() time.Time) *clock {
	c := &clock{wall: wall, origin: time.Now()}
	c.start.Store(wall().UnixNano())
	return c
}

func (c *clock) steady() Instant {
	return Instant((c.start.Load() + int64(time.Since(c.origin))) / int64(time.Millisecond))
}

func (c *clock) now() Instant { return c.steady() + Instant(c.shift.Load()) }

// offset is an Instant less the wall clock. It is constant between steps, so a converted time is too.
func (c *clock) offset() Instant { return Instant(c.skew.Load() + c.shift.Load()) }

// advance moves the steady time to t, unless it is there already.
func (c *clock) advance(t Instant) {
	if behind := t.Sub(c.steady()); behind > 0 {
		c.start.Add(int64(behind))
	}
}

// resume continues the steady time of an earlier run or of other nodes, which is t or a little later.
func (c *clock) resume(t Instant) {
	if ahead := c.steady().Sub(t); ahead > clockTolerance {
		c.start.Add(-int64(ahead))
	}
	c.advance(t)
	c.measureStep()
}

// measureStep returns how far the wall clock has stepped since the last call.
func (c *clock) measureStep() time.Duration {
	before := c.steady()
	wall := Instant(c.wall().UnixMilli())
	step := wall.Sub(before - Instant(c.skew.Load())).Round(time.Second)
	if preempted := c.steady().Sub(before) > clockTolerance/4; preempted || step.Abs() <= clockTolerance {
		return 0
	}
	c.skew.Add(-step.Milliseconds())
	return step
}
