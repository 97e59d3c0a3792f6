package e2e

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"
)

var kills = flag.Int("kills", 3, "rounds of kill -9 under load")

func TestKillsLoseNothingAcknowledged(t *testing.T) {
	t.Parallel()
	server, l := startLedger(t)
	random := rand.New(rand.NewPCG(8, 9))
	for round := range *kills {
		l.crash(t, server, 30+random.Int64N(100), func() {
			if round%3 != 1 {
				return
			}
			// Kill this process as it starts, which may interrupt its recovery of the store.
			again := server.Command("serve", "--config", server.Config)
			if err := again.Start(); err != nil {
				t.Fatal(err)
			}
			delay := time.Duration(random.IntN(150)) * time.Millisecond
			defer time.AfterFunc(delay, func() { _ = again.Process.Kill() }).Stop()
			_ = again.Wait()
		})
	}
	t.Logf("%d kills, %d writes acknowledged", *kills, l.acknowledged.Load())
}
