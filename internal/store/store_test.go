package store

import (
	"errors"
	"maps"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
)

var errRefused = errors.New("refused")

type item struct {
	N     int      `cbor:"1,keyasint"`
	Tags  []string `cbor:"2,keyasint"`
	Until Instant  `cbor:"3,keyasint"`
}

// fataler is what testing and rapid have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// fixture is a store with one table.
type fixture struct {
	*Store
	items *Table[string, item]
}

func newFixture(t fataler, s *Store) fixture {
	t.Helper()
	t.Cleanup(func() { must(t, s.Close()) })
	items, err := NewTable[string, item](s, "item", nil)
	must(t, err)
	return fixture{s, items}
}

func (f fixture) put(key string, n int) error {
	return f.Update(func(tx *Tx) error {
		f.items.Put(tx, key, &item{N: n})
		return nil
	})
}

func (f fixture) increment(key string) error {
	return f.Update(func(tx *Tx) error {
		f.items.Put(tx, key, &item{N: f.number(tx, key) + 1})
		return nil
	})
}

func (f fixture) number(r Reader, key string) int {
	if record := f.items.Get(r, key); record != nil {
		return record.N
	}
	return 0
}

func (f fixture) numbers() map[string]int {
	numbers := map[string]int{}
	f.View(func(r Reader) {
		for key, record := range f.items.All(r) {
			numbers[key] = record.N
		}
	})
	return numbers
}

func (f fixture) expect(t fataler, want map[string]int) {
	t.Helper()
	if got := f.numbers(); !maps.Equal(got, want) {
		t.Fatalf("the table has %v, want %v", got, want)
	}
}

// blockingBackend is a backend whose every commit blocks until the test sends its outcome.
type blockingBackend struct {
	Memory
	outcome chan error
}

func (g *blockingBackend) commit(writes []write) error {
	if err := <-g.outcome; err != nil {
		return err
	}
	return g.Memory.commit(writes)
}

func newBlocking(t *testing.T) (fixture, *blockingBackend) {
	g := &blockingBackend{outcome: make(chan error)}
	s, err := start(g, 0, processClock)
	must(t, err)
	f := newFixture(t, s)
	t.Cleanup(func() { close(g.outcome) })
	return f, g
}

// begin runs a call until it blocks, and returns the channel for its result.
func begin(call func() error) chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	synctest.Wait()
	return result
}

func TestFailureChangesNothing(t *testing.T) {
	for name, fail := range map[string]func(fixture, *Tx) error{
		"error":      func(fixture, *Tx) error { return errRefused },
		"panic":      func(fixture, *Tx) error { panic(errRefused) },
		"nil record": func(f fixture, tx *Tx) error { f.items.Put(tx, "nil", nil); return nil },
		"unencodable": func(f fixture, tx *Tx) error {
			table, err := NewTable[string, chan int](f.Store, "channel", nil)
			must(t, err)
			table.Put(tx, "c", new(make(chan int)))
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			var disk Memory
			f := newFixture(t, disk.Open())
			must(t, errors.Join(f.put("a", 1), f.put("b", 2)))
			err := func() (err error) {
				defer func() {
					if cause, ok := recover().(error); ok {
						err = cause
					}
				}()
				return f.Update(func(tx *Tx) error {
					f.items.Put(tx, "a", &item{N: 10})
					f.items.Put(tx, "a", &item{N: 20})
					f.items.Delete(tx, "b")
					f.items.Put(tx, "c", &item{N: 30})
					tx.OnCommit(func() { t.Error("a failed transaction was acknowledged") })
					return fail(f, tx)
				})
			}()
			if err == nil {
				t.Fatal("the transaction succeeded")
			}
			must(t, errors.Join(f.increment("a"), f.increment("b")))
			f.expect(t, map[string]int{"a": 2, "b": 3})
			newFixture(t, disk.Open()).expect(t, map[string]int{"a": 2, "b": 3})
		})
	}
}

func TestNothingShowsBeforeItIsDurable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, g := newBlocking(t)
		writer, seen := begin(func() error { return f.put("a", 1) }), 0
		reader := begin(func() error { return f.Update(func(tx *Tx) error { seen = f.number(tx, "a"); return errRefused }) })
		f.expect(t, nil)
		if seen != 1 || len(writer)+len(reader) > 0 {
			t.Fatalf("a transaction saw %d; %d and %d returned before the sync", seen, len(writer), len(reader))
		}
		g.outcome <- nil
		must(t, <-writer)
		if err := <-reader; !errors.Is(err, errRefused) {
			t.Errorf("the reader got %v", err)
		}
		f.expect(t, map[string]int{"a": 1})
	})
}

func TestWaitingTransactionsShareOneSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, g := newBlocking(t)
		var results []chan error
		for range 50 {
			results = append(results, begin(func() error { return f.increment("n") }))
		}
		for _, want := range []int{1, 50} {
			g.outcome <- nil
			synctest.Wait()
			f.expect(t, map[string]int{"n": want})
		}
		for _, result := range results {
			must(t, <-result)
		}
	})
}

func TestFailedSyncFailsAllThatBuiltOnIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, g := newBlocking(t)
		var received []int
		f.items.Follow(func(_ string, _, after *item) { received = append(received, after.N) })
		results := []chan error{
			begin(func() error { return f.put("n", 10) }),
			begin(func() error { return f.increment("n") }),
			begin(func() error { return f.Update(func(*Tx) error { return nil }) }),
		}
		g.outcome <- errRefused
		for i, result := range results {
			if err := <-result; !errors.Is(err, ErrUnavailable) || !errors.Is(err, errRefused) {
				t.Errorf("transaction %d: %v", i, err)
			}
		}
		next := begin(func() error { return f.increment("n") })
		g.outcome <- nil
		must(t, <-next)
		if !slices.Equal(received, []int{1}) {
			t.Errorf("the listener received %v", received)
		}
	})
}

func TestCloseCommitsWhatWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, g := newBlocking(t)
		first, second := begin(func() error { return f.put("a", 1) }), begin(func() error { return f.put("b", 2) })
		closed := begin(f.Close)
		if err := f.put("c", 3); !errors.Is(err, ErrUnavailable) {
			t.Errorf("a write after Close: %v", err)
		}
		g.outcome <- nil
		g.outcome <- nil
		must(t, errors.Join(<-first, <-second, <-closed))
		newFixture(t, g.Open()).expect(t, map[string]int{"a": 1, "b": 2})
	})
}

func TestCommitHooksThenListenersThenReturn(t *testing.T) {
	f := newFixture(t, new(Memory).Open())
	var events []string
	f.items.Follow(func(key string, before, after *item) {
		events = append(events, key+" "+strconv.FormatBool(before != nil)+" "+strconv.FormatBool(after != nil))
	})
	must(t, f.Update(func(tx *Tx) error {
		f.items.Put(tx, "a", &item{N: 1})
		tx.OnCommit(func() { events = append(events, "ack, showing b="+strconv.Itoa(f.numbers()["b"])) })
		f.items.Put(tx, "b", &item{N: 2})
		f.items.Delete(tx, "a")
		f.items.Delete(tx, "absent")
		return nil
	}))
	must(t, f.Update(func(tx *Tx) error {
		tx.OnCommit(func() { events = append(events, "ack without a write") })
		return nil
	}))
	want := []string{"ack, showing b=2", "a false true", "b false true", "a true false", "ack without a write"}
	if !slices.Equal(events, want) {
		t.Errorf("got %q, want %q", events, want)
	}
}

// Under real concurrency, no update is lost, a view never shows half of a
// transaction, and the commit hooks of whatever a view showed have run after AwaitAcks.
func TestConcurrentUse(t *testing.T) {
	const writers, each = 8, 200
	f := newFixture(t, new(Memory).Open())
	var acks sync.Map
	followed := 0
	f.items.Follow(func(key string, _, after *item) {
		if key == "up" {
			if followed++; after.N != followed {
				t.Errorf("change %d came in place %d", after.N, followed)
			}
		}
	})
	step := func(tx *Tx) error {
		n := f.number(tx, "up") + 1
		f.items.Put(tx, "up", &item{N: n})
		f.items.Put(tx, "down", &item{N: -n})
		tx.OnCommit(func() {
			runtime.Gosched() // lets readers in between the commit and its hook
			acks.Store(n, true)
		})
		return nil
	}
	var group sync.WaitGroup
	for range writers {
		group.Go(func() {
			for range each {
				if err := f.Update(step); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for n := 0; n < writers*each && !t.Failed(); runtime.Gosched() {
		shown := f.numbers()
		f.AwaitAcks()
		n = shown["up"]
		if _, acked := acks.Load(n); shown["down"] != -n || n > 0 && !acked {
			t.Errorf("a view showed %v; acknowledged: %v", shown, acked)
		}
	}
	group.Wait()
}

func TestWriteHooksShareTheTransaction(t *testing.T) {
	f := newFixture(t, new(Memory).Open())
	parts, err := NewTable[string, item](f.Store, "part", nil)
	must(t, err)
	parts.OnWrite(func(tx *Tx, _ string, before, after *item) {
		sum := f.number(tx, "sum")
		if before != nil {
			sum -= before.N
		}
		if after != nil {
			sum += after.N
		}
		f.items.Put(tx, "sum", &item{N: sum})
	})
	must(t, f.Update(func(tx *Tx) error {
		parts.Put(tx, "a", &item{N: 1})
		parts.Put(tx, "b", &item{N: 20})
		parts.Put(tx, "a", &item{N: 300})
		parts.Delete(tx, "b")
		return nil
	}))
	if err := f.Update(func(tx *Tx) error { parts.Delete(tx, "a"); return errRefused }); !errors.Is(err, errRefused) {
		t.Fatal(err)
	}
	f.expect(t, map[string]int{"sum": 300})
}
