package accounts

import (
	"fmt"
	"hash/maphash"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"mcxd/internal/lib/ttl"
	"mcxd/internal/mc/ident"
)

// Limits says how many logins may fail within Window of the first that did.
type Limits struct {
	// Failures is for one account from one source.
	Failures int
	// PerSource is for all accounts from one source. Beyond it, only accounts that
	// have lately logged in from there may try.
	PerSource int
	// PerAccount is for one account from all sources. Beyond it, a source from
	// which it has not lately logged in has one try. It never has none, or a
	// stranger could lock the user out.
	PerAccount int
	Window     time.Duration
}

// DefaultLimits is the default of the settings.
var DefaultLimits = Limits{Failures: 10, PerSource: 100, PerAccount: 50, Window: 5 * time.Minute}

// Locked refuses a login without saying whether its password was right.
type Locked struct{ Wait time.Duration }

// RetryAfter gives the value of the header of that name.
func (l *Locked) RetryAfter() string {
	return strconv.Itoa(int((l.Wait + time.Second - 1) / time.Second))
}

func (l *Locked) Error() string {
	return fmt.Sprintf("too many failed logins from this address: try again in %s s", l.RetryAfter())
}

const (
	remembered  = 1 << 17 // entries in each of the four maps
	familiarFor = 7 * 24 * time.Hour
)

// key is a seeded hash, so that a long name costs no more memory than a short one.
type key uint64

type tally struct {
	count int
	since time.Time
}

type tallies struct{ *ttl.Map[key, tally] }

func (t tallies) add(k key) {
	if old, known := t.Add(k, tally{1, time.Now()}); known {
		t.Replace(k, tally{old.count + 1, old.since})
	}
}

// guard counts the failures at this node.
type guard struct {
	limits Limits
	seed   maphash.Seed

	mu                       sync.Mutex // makes parallel guesses count one by one
	pairs, sources, accounts tallies
	familiar                 *ttl.Map[key, struct{}] // pairs that have logged in
}

func newGuard(limits Limits) *guard {
	fresh := func() tallies { return tallies{ttl.NewMap[key, tally](limits.Window, remembered)} }
	return &guard{
		limits: limits, seed: maphash.MakeSeed(), pairs: fresh(), sources: fresh(), accounts: fresh(),
		familiar: ttl.NewMap[key, struct{}](familiarFor, remembered),
	}
}

func (g *guard) key(account ident.URI, network netip.Addr) key {
	type pair struct {
		account ident.URI
		network netip.Addr
	}
	return key(maphash.Comparable(g.seed, pair{account, network}))
}

// attempt judges one secret that was tried on each of the claims. proved is the
// index of the one that it opened, or -1.
func (g *guard) attempt(claims []ident.URI, from Source, proved int) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var wait time.Duration
	for _, account := range claims {
		wait = max(wait, g.wait(account, from))
	}
	if wait > 0 {
		return &Locked{wait}
	}
	if proved >= 0 {
		g.familiar.Add(g.key(claims[proved], from.network), struct{}{})
		return nil
	}
	for _, account := range claims {
		g.pairs.add(g.key(account, from.network))
		g.accounts.add(g.key(account, netip.Addr{}))
	}
	if !from.shared {
		g.sources.add(g.key("", from.network))
	}
	return ErrWrong
}

func (g *guard) wait(account ident.URI, from Source) time.Duration {
	over := func(t tallies, k key, limit int) time.Duration {
		if failed, _ := t.Get(k); failed.count >= limit {
			return g.limits.Window - time.Since(failed.since)
		}
		return 0
	}
	pair := g.key(account, from.network)
	wait := over(g.pairs, pair, g.limits.Failures)
	if _, familiar := g.familiar.Get(pair); familiar {
		return wait
	}
	wait = max(wait, min(over(g.accounts, g.key(account, netip.Addr{}), g.limits.PerAccount), over(g.pairs, pair, 1)))
	if from.shared {
		return wait
	}
	return max(wait, over(g.sources, g.key("", from.network), g.limits.PerSource))
}
