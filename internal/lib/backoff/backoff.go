// Package backoff computes the delays between retries. A Policy holds no state:
// the caller counts its own retries, and starts again from 0 after a success.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Policy is a capped exponential back-off.
type Policy struct {
	First, Max time.Duration
	// Jitter shortens each delay by up to a quarter, at random, so that
	// requests that failed together are not retried together.
	Jitter bool
}

// Delay returns the wait before the next retry, given how many retries came
// before it: First for 0, and twice as long for each one more, up to Max.
func (p Policy) Delay(retries int) time.Duration {
	delay := p.Max
	if retries = max(retries, 0); p.First <= p.Max>>retries { // shifting Max cannot overflow
		delay = p.First << retries
	}
	if p.Jitter && delay/4 > 0 {
		delay -= rand.N(delay / 4)
	}
	return delay
}

// Wait sleeps for Delay(retries). It returns false if the context ends first.
func (p Policy) Wait(ctx context.Context, retries int) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(p.Delay(retries)):
		return true
	}
}
