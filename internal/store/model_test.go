package store

import (
	"errors"
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// model is what a table and its index of tags should hold.
type model map[string][]string

func (m model) withTag(matches func(tag string) bool) []string {
	var pairs, keys []string
	for key, tags := range m {
		for _, tag := range tags {
			if matches(tag) {
				pairs = append(pairs, tag+" "+key)
			}
		}
	}
	slices.Sort(pairs)
	for _, pair := range slices.Compact(pairs) {
		keys = append(keys, strings.Fields(pair)[1])
	}
	return keys
}

var allTags = []string{"a", "ab", "abc", "b"}

// machine runs a store beside its model.
type machine struct {
	fixture
	disk  Memory
	byTag *Index[string, string, item]
	want  model
}

func (m *machine) open(t *rapid.T) {
	m.fixture = newFixture(t, m.disk.Open())
	m.byTag = NewIndex(m.items, func(_ string, record *item) []string { return slices.Clone(record.Tags) })
}

func (m *machine) compare(t *rapid.T, r Reader, want model) {
	got := model{}
	for key, record := range m.items.All(r) {
		got[key] = record.Tags
	}
	if !maps.EqualFunc(got, want, slices.Equal) || m.items.Len(r) != len(want) {
		t.Fatalf("the table has %v and counts %d, want %v", got, m.items.Len(r), want)
	}
	for _, tag := range allTags {
		isTag := func(other string) bool { return other == tag }
		if got, want := m.byTag.Keys(r, tag), want.withTag(isTag); !slices.Equal(got, want) {
			t.Fatalf("tag %s: got %v, want %v", tag, got, want)
		}
		var keys []string
		for key := range m.byTag.WithPrefix(r, tag) {
			keys = append(keys, key)
		}
		if want := want.withTag(func(other string) bool { return strings.HasPrefix(other, tag) }); !slices.Equal(keys, want) {
			t.Fatalf("prefix %s: got %v, want %v", tag, keys, want)
		}
	}
}

func (m *machine) transact(t *rapid.T) {
	result := rapid.SampledFrom([]error{nil, nil, errRefused}).Draw(t, "verdict")
	fault := rapid.SampledFrom([]error{nil, nil, errors.New("disk full")}).Draw(t, "fault")
	m.disk.Fail(fault)
	next := maps.Clone(m.want)
	err := m.Update(func(tx *Tx) error {
		m.items.Put(tx, "k0", &item{})
		next["k0"] = nil
		for _, key := range rapid.SliceOfN(rapid.SampledFrom([]string{"k1", "k2", "k3"}), 0, 5).Draw(t, "keys") {
			if rapid.Bool().Draw(t, "delete") {
				m.items.Delete(tx, key)
				delete(next, key)
			} else {
				next[key] = rapid.SliceOfN(rapid.SampledFrom(allTags), 0, 4).Draw(t, "tags")
				m.items.Put(tx, key, &item{Tags: next[key]})
			}
			m.compare(t, tx, next)
			m.compare(t, view{}, m.want)
		}
		return result
	})
	if (err == nil) != (result == nil && fault == nil) {
		t.Fatalf("got %v", err)
	}
	if err == nil {
		m.want = next
	}
}

func TestAgainstModel(t *testing.T) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		must(t, seed.Value.Set("1"))
	}
	rapid.Check(t, func(t *rapid.T) {
		m := &machine{want: model{}}
		m.open(t)
		t.Repeat(map[string]func(*rapid.T){
			"transact": m.transact,
			"reopen":   func(t *rapid.T) { must(t, m.Close()); m.open(t) },
			"": func(t *rapid.T) {
				m.View(func(r Reader) { m.compare(t, r, m.want) })
				if rows, entries := len(m.items.rows), len(slices.Concat(m.byTag.entries().leaves...)); rows != len(m.want) ||
					entries != len(m.want.withTag(func(string) bool { return true })) {
					t.Fatalf("%d rows and %d index entries are kept for %v", rows, entries, m.want)
				}
			},
		})
	})
}
