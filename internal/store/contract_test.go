package store

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"mcxd/internal/test/pgtest"
)

// opener opens the same store each time.
type opener func() fixture

// eachKind runs a test on an empty store of each kind.
func eachKind(t *testing.T, test func(*testing.T, opener)) {
	t.Parallel()
	t.Run("Pebble", func(t *testing.T) {
		folder := t.TempDir()
		test(t, func() fixture { return openFolder(t, folder) })
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		url := pgtest.Database(t)
		test(t, func() fixture { return openNode(t, Cluster{URL: URL(url)}) })
	})
}

func (f fixture) table(t fataler, name string) fixture {
	t.Helper()
	table, err := NewTable[string, item](f.Store, name, nil)
	must(t, err)
	return fixture{f.Store, table}
}

func (f fixture) export(t fataler) []byte {
	t.Helper()
	var out bytes.Buffer
	must(t, f.Export(&out))
	return out.Bytes()
}

// journal is what a commit listener has received, as "key before after" with 0 for none.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (f fixture) journal() *journal {
	j := new(journal)
	f.items.Follow(func(key string, before, after *item) {
		var numbers [2]int
		for i, record := range []*item{before, after} {
			if record != nil {
				numbers[i] = record.N
			}
		}
		j.add(fmt.Sprintf("%s %d %d", key, numbers[0], numbers[1]))
	})
	return j
}

func (j *journal) add(line string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lines = append(j.lines, line)
}

func (j *journal) read() []string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.lines)
}

// expectSet compares in any order.
func (j *journal) expectSet(t fataler, want ...string) {
	t.Helper()
	if got := slices.Sorted(slices.Values(j.read())); !slices.Equal(got, want) {
		t.Fatalf("the listener received %q, want %q", got, want)
	}
}

func TestContractRecords(t *testing.T) {
	eachKind(t, func(t *testing.T, open opener) {
		f := open()
		var long strings.Builder // too long for an index, even compressed
		for range 500 {
			long.WriteString(rand.Text())
		}
		want := map[string]int{"": 1, "a/\xff\x00'": 2, long.String() + "a": 3, long.String() + "b": 4}
		for key, n := range want {
			must(t, f.put(key, n))
		}
		neighbour := f.table(t, "items")
		must(t, errors.Join(f.put(long.String(), 5), neighbour.put("other", 6)))
		must(t, f.Update(func(tx *Tx) error {
			f.items.Delete(tx, long.String())
			f.items.Put(tx, "brief", &item{N: 7})
			f.items.Delete(tx, "brief")
			f.items.Delete(tx, "")
			f.items.Put(tx, "", &item{N: 1})
			return nil
		}))
		if err := f.Update(func(tx *Tx) error { f.items.Delete(tx, ""); return errRefused }); !errors.Is(err, errRefused) {
			t.Fatal(err)
		}
		f.expect(t, want)
		must(t, f.Close())
		if err := f.put("late", 1); !errors.Is(err, ErrUnavailable) {
			t.Errorf("a write after Close: %v", err)
		}
		f = open()
		f.expect(t, want)
		f.table(t, "items").expect(t, map[string]int{"other": 6})
		_, err := NewTable[string, string](f.Store, "items", nil)
		expectError(t, err, `stored record "items/other" cannot be read`)
	})
}

func TestContractTransactions(t *testing.T) {
	eachKind(t, func(t *testing.T, open opener) {
		const writers, each = 8, 20
		f := open()
		received, observed := f.journal(), 0
		f.Observe(func(c Commit) { observed += c.Transactions })
		var group sync.WaitGroup
		for range writers {
			group.Go(func() {
				for range each {
					must(t, f.increment("n"))
				}
			})
		}
		group.Wait()
		func() {
			defer func() { _ = recover() }()
			_ = f.Update(func(tx *Tx) error { f.items.Delete(tx, "n"); panic(errRefused) })
			t.Error("the panic did not reach the caller")
		}()
		acked := false
		must(t, errors.Join(f.Sync(), f.Update(func(tx *Tx) error { tx.OnCommit(func() { acked = true }); return nil })))
		f.expect(t, map[string]int{"n": writers * each})
		expectCounting(t, received, writers*each)
		if !acked || observed != writers*each || !f.Leads() || !f.Holds(f.Node()) || f.Holds("other") {
			t.Errorf("acknowledged %v, observed %d, leads %v, holds %v", acked, observed, f.Leads(), f.Holds(f.Node()))
		}
	})
}

func expectCounting(t *testing.T, received *journal, total int) {
	t.Helper()
	var want []string
	for n := range total {
		want = append(want, fmt.Sprintf("n %d %d", n, n+1))
	}
	if got := received.read(); !slices.Equal(got, want) {
		t.Errorf("the listener received %q", got)
	}
}

func TestContractRestore(t *testing.T) {
	source := newFixture(t, new(Memory).Open())
	must(t, errors.Join(source.put("same", 1), source.put("changed", 2), source.put("new", 3)))
	must(t, source.table(t, "undeclared").put("kept", 4))
	_, err := source.Secret("key", []byte("the source's"))
	must(t, err)
	export := source.export(t)

	eachKind(t, func(t *testing.T, open opener) {
		f := open()
		must(t, errors.Join(f.put("same", 1), f.put("changed", 9), f.put("gone", 8), f.table(t, "undeclared").put("gone", 7)))
		_, err := f.Secret("key", []byte("ours"))
		must(t, errors.Join(err, f.Close()))

		f = open()
		received := f.journal()
		all := NewIndex(f.items, func(string, *item) []string { return []string{"all"} })
		f.items.OnWrite(func(*Tx, string, *item, *item) { t.Error("an in-transaction hook ran") })
		must(t, f.Restore(bytes.NewReader(export)))
		received.expectSet(t, "changed 9 2", "gone 8 0", "new 0 3")
		f.View(func(r Reader) {
			if keys := all.Keys(r, "all"); !slices.Equal(keys, []string{"changed", "new", "same"}) || f.items.Len(r) != 3 {
				t.Errorf("the index has %q, and the table %d", keys, f.items.Len(r))
			}
		})
		copied := newFixture(t, new(Memory).Open())
		must(t, errors.Join(copied.Restore(bytes.NewReader(f.export(t))), f.Close()))

		f = open()
		for _, f := range []fixture{f, copied} {
			f.expect(t, source.numbers())
			f.table(t, "undeclared").expect(t, map[string]int{"kept": 4})
		}
		secret, err := f.Secret("key", []byte("later"))
		if err != nil || string(secret) != "ours" || bytes.Contains(export, []byte("source's")) {
			t.Errorf("the secret is %q, %v; the export is %q", secret, err, export)
		}
	})
}

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(data []byte) (int, error) { return w(data) }

func TestContractExportIsOneMoment(t *testing.T) {
	eachKind(t, func(t *testing.T, open opener) {
		f := open()
		setAll := func(n int) error {
			return f.Update(func(tx *Tx) error {
				for i := range 300 {
					f.items.Put(tx, strconv.Itoa(i), &item{N: n, Tags: []string{strings.Repeat("x", 1000)}})
				}
				return nil
			})
		}
		must(t, setAll(1))
		want := f.numbers()
		var out bytes.Buffer
		must(t, f.Export(writerFunc(func(data []byte) (int, error) {
			must(t, setAll(2))
			return out.Write(data)
		})))
		must(t, f.Restore(&out))
		f.expect(t, want)
	})
}

func withChecksum(version int, records ...write) []byte {
	data := fmt.Appendf(nil, "%s%d\n", exportMagic, version)
	for _, w := range records {
		data = appendWrite(data, w.key, w.value)
	}
	sum := sha256.Sum256(data)
	return append(data, sum[:]...)
}

func TestBadExportChangesNothing(t *testing.T) {
	f := newFixture(t, new(Memory).Open())
	must(t, f.put("a", 1))
	good := f.export(t)
	must(t, f.put("a", 2))
	inputs := [][]byte{
		withChecksum(FormatVersion + 1),
		withChecksum(FormatVersion, write{"item/b", []byte{0xff}}),
		withChecksum(FormatVersion, write{"item/b", nil}),
		withChecksum(FormatVersion, write{formatKey, []byte("9")}),
		withChecksum(FormatVersion, write{".secret/key", []byte{0x40}}),
		append(slices.Clone(good), 0),
	}
	for i := range good {
		flipped := slices.Clone(good)
		flipped[i] ^= 1
		inputs = append(inputs, good[:i], flipped)
	}
	for _, input := range inputs {
		if err := f.Restore(bytes.NewReader(input)); !errors.Is(err, ErrBadExport) {
			t.Errorf("%q: %v", input, err)
		}
	}
	f.expect(t, map[string]int{"a": 2})
}

func FuzzParseWrites(f *testing.F) {
	f.Add(appendWrite(appendWrite(nil, "item/a", []byte{1}), "item/b", nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		writes, _ := parseWrites(data)
		var again []byte
		for _, w := range writes {
			again = appendWrite(again, w.key, w.value)
		}
		same := func(a, b write) bool { return a.key == b.key && bytes.Equal(a.value, b.value) }
		if parsed, err := parseWrites(again); err != nil || !slices.EqualFunc(parsed, writes, same) {
			t.Errorf("%q became %q, %v", writes, parsed, err)
		}
	})
}
