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

// Limits says how many logins may fail within Window of the first failure.
type Limits struct {
	// Failures is for one account from one source.
	Failures int
	// PerSource is for all accounts from one source. Beyond it, only accounts that
	// have recently logged in from there may try.
	PerSource int
	// PerAccount is for one account from all sources. Beyond it, a source from
	// which it has not recently logged in has one try. It always has one, or an
	// unauthenticated sender could lock the user out.
	PerAccount int
	Window     time.Duration
}

// DefaultLimits is the default of the settings.
var DefaultLimits = Limits{Failures: 10, PerSource: 100, PerAccount: 50, Window: 5 * time.Minute}

// Locked refuses a login without saying whether its password was right.
type Locked struct{ Wait time.Duration }

// RetryAfter returns the value of the header of that name.
func (l *Locked) RetryAfter() string {
	return strconv.Itoa(int((l.Wait + time.Second - 1) / time.Second))
}

func (l *Locked) Error() string {
	return fmt.Sprintf("too many failed logins from this address: try again in %s s", l.RetryAfter())
}

const (
	maxEntries          = 1 << 17 // entries in each of the four maps
	recentLoginLifetime = 7 * 24 * time.Hour
)

// key is a seeded hash, so that a long name costs no more memory than a short one.
type key uint64

type failures struct {
	count int
	since time.Time
}

type failureCounts struct{ *ttl.Map[key, failures] }

func (t failureCounts) add(k key) {
	if old, known := t.Add(k, failures{1, time.Now()}); known {
		t.Replace(k, failures{old.count + 1, old.since})
	}
}

// limiter counts the failed logins at this node.
type limiter struct {
	limits Limits
	seed   maphash.Seed

	mu                       sync.Mutex // makes parallel guesses count one by one
	pairs, sources, accounts failureCounts
	recent                   *ttl.Map[key, struct{}] // pairs that have logged in
}

func newLimiter(limits Limits) *limiter {
	fresh := func() failureCounts { return failureCounts{ttl.NewMap[key, failures](limits.Window, maxEntries)} }
	return &limiter{
		limits: limits, seed: maphash.MakeSeed(), pairs: fresh(), sources: fresh(), accounts: fresh(),
		recent: ttl.NewMap[key, struct{}](recentLoginLifetime, maxEntries),
	}
}

func (l *limiter) key(account ident.URI, network netip.Addr) key {
	type pair struct {
		account ident.URI
		network netip.Addr
	}
	return key(maphash.Comparable(l.seed, pair{account, network}))
}

// attempt applies the limits to one secret that was tried for each of the claimed
// accounts. matched is the index of the account whose secret it is, or -1.
func (l *limiter) attempt(claims []ident.URI, from Source, matched int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var wait time.Duration
	for _, account := range claims {
		wait = max(wait, l.wait(account, from))
	}
	if wait > 0 {
		return &Locked{wait}
	}
	if matched >= 0 {
		l.recent.Add(l.key(claims[matched], from.network), struct{}{})
		return nil
	}
	for _, account := range claims {
		l.pairs.add(l.key(account, from.network))
		l.accounts.add(l.key(account, netip.Addr{}))
	}
	if !from.shared {
		l.sources.add(l.key("", from.network))
	}
	return ErrWrong
}

func (l *limiter) wait(account ident.URI, from Source) time.Duration {
	over := func(t failureCounts, k key, limit int) time.Duration {
		if failed, _ := t.Get(k); failed.count >= limit {
			return l.limits.Window - time.Since(failed.since)
		}
		return 0
	}
	pair := l.key(account, from.network)
	wait := over(l.pairs, pair, l.limits.Failures)
	if _, recent := l.recent.Get(pair); recent {
		return wait
	}
	wait = max(wait, min(over(l.accounts, l.key(account, netip.Addr{}), l.limits.PerAccount), over(l.pairs, pair, 1)))
	if from.shared {
		return wait
	}
	return max(wait, over(l.sources, l.key("", from.network), l.limits.PerSource))
}
