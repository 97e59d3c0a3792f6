package xcap

import (
	"errors"
	"time"
)

// expiries holds the times at which a watch must read its targets again, because
// the subscriber's rights depend on the clock.
type expiries[C Caller] struct {
	at    map[target[C]]time.Time
	timer *time.Timer
}

// set records when the result of reading the target expires.
func (a *expiries[C]) set(t target[C], doc *Document, err error) {
	var until time.Time
	if doc != nil {
		until = doc.Until
	} else if refusal, ok := errors.AsType[*Error](err); ok {
		until = refusal.Until
	}
	if until.IsZero() {
		delete(a.at, t)
		return
	}
	if a.at == nil {
		a.at = map[target[C]]time.Time{}
	}
	a.at[t] = until
}

func (a *expiries[C]) takeDue() (due []target[C]) {
	for t, at := range a.at {
		if !time.Now().Before(at) {
			due = append(due, t)
			delete(a.at, t)
		}
	}
	return due
}

// arm schedules a call of wake for the earliest of the times.
func (a *expiries[C]) arm(wake func()) {
	a.stop()
	var first time.Time
	for _, at := range a.at {
		if first.IsZero() || at.Before(first) {
			first = at
		}
	}
	if !first.IsZero() {
		a.timer = time.AfterFunc(time.Until(first), wake)
	}
}

func (a *expiries[C]) stop() {
	if a.timer != nil {
		a.timer.Stop()
	}
}
