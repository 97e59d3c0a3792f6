package backoff

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

const ms = time.Millisecond

func TestDelayDoublesUpToTheMaximum(t *testing.T) {
	p := Policy{First: 100 * ms, Max: 5 * time.Second}
	for retries, want := range map[int]time.Duration{
		-1: 100 * ms, 0: 100 * ms, 1: 200 * ms, 5: 3200 * ms, 6: p.Max, 40: p.Max, 64: p.Max, math.MaxInt: p.Max,
	} {
		if got := p.Delay(retries); got != want {
			t.Errorf("Delay(%d) = %v, want %v", retries, got, want)
		}
	}
}

func TestJitterShortensByUpToAQuarter(t *testing.T) {
	p := Policy{First: 100 * ms, Max: time.Second, Jitter: true}
	seen := map[time.Duration]bool{}
	for range 100 {
		delay := p.Delay(2)
		if seen[delay] = true; delay <= 300*ms || delay > 400*ms {
			t.Fatalf("Delay(2) = %v", delay)
		}
	}
	if len(seen) == 1 {
		t.Error("all delays are the same")
	}
}

func TestWaitEndsWithTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, start := Policy{First: time.Second, Max: time.Minute}, time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		if !p.Wait(ctx, 1) || time.Since(start) != 2*time.Second {
			t.Errorf("the first wait ended after %v", time.Since(start))
		}
		if p.Wait(ctx, 2) || time.Since(start) != 3*time.Second {
			t.Errorf("the cancelled wait ended after %v", time.Since(start))
		}
	})
}
