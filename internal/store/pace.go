package store

import "time"

const (
	// syncSpacing is the time between syncs under steady load.
	syncSpacing = 4 * time.Millisecond
	// After maxUselessWaits waits in a row that gained nothing, pacing stops for pacingPause.
	maxUselessWaits, pacingPause = 4, 500 * time.Millisecond
)

// pacer spaces syncs apart while that lets more transactions share each. A sync
// costs more CPU than the transaction that it stores.
//
// Pacing starts once two transactions have shared a sync, which a single or serial
// client never causes. It stops when no transaction arrives in the second half of
// its waits: then the load is light, or all clients are waiting for their responses.
type pacer struct {
	spacing      time.Duration // zero for no pacing
	active       bool
	uselessWaits int
	lastSync     time.Time
	pausedUntil  time.Time
	waited       bool
}

// wait returns when the next sync is due.
func (p *pacer) wait() {
	rest := p.spacing - time.Since(p.lastSync)
	if p.waited = p.active && rest > 0; p.waited {
		time.Sleep(rest)
	}
}

// observe updates the pacer with the batch that is about to be synced.
func (p *pacer) observe(b *batch) {
	now := time.Now()
	switch {
	case !p.active:
		p.active, p.uselessWaits = b.size > 1 && now.After(p.pausedUntil), 0
	case now.Sub(p.lastSync) > pacingPause:
		p.active = false
	case !p.waited:
	case b.size > 1 && b.latest.Sub(p.lastSync) > p.spacing/2:
		p.uselessWaits = 0
	default:
		if p.uselessWaits++; p.uselessWaits == maxUselessWaits {
			p.active, p.pausedUntil = false, now.Add(pacingPause)
		}
	}
	p.lastSync = now
}
