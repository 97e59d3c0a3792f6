package store

import "time"

const (
	// syncSpacing is the time between syncs under steady load.
	syncSpacing = 4 * time.Millisecond
	// After this many waits in a row that did not pay, there is none for a while.
	futileWaits, paceRest = 4, 500 * time.Millisecond
)

// pacer spaces syncs apart while that lets more transactions share each. A sync
// costs more CPU than the transaction that it stores.
//
// It begins once two transactions have shared a sync, which a lone or serial
// client never causes. It ends when the later half of its waits brings nothing:
// then the load is light, or its clients are all waiting for their answers.
type pacer struct {
	spacing   time.Duration // zero for no pacing
	active    bool
	futile    int
	lastSync  time.Time
	restUntil time.Time
	waited    bool
}

// wait returns when the next sync is due.
func (p *pacer) wait() {
	rest := p.spacing - time.Since(p.lastSync)
	if p.waited = p.active && rest > 0; p.waited {
		time.Sleep(rest)
	}
}

// learn takes note of the batch that is about to be synced.
func (p *pacer) learn(b *batch) {
	now := time.Now()
	switch {
	case !p.active:
		p.active, p.futile = b.size > 1 && now.After(p.restUntil), 0
	case now.Sub(p.lastSync) > paceRest:
		p.active = false
	case !p.waited:
	case b.size > 1 && b.latest.Sub(p.lastSync) > p.spacing/2:
		p.futile = 0
	default:
		if p.futile++; p.futile == futileWaits {
			p.active, p.restUntil = false, now.Add(paceRest)
		}
	}
	p.lastSync = now
}
