package store

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"mcxd/internal/test/pgtest"
)

// countCPU reports the process's CPU time, which a busy machine disturbs less than the clock's.
func countCPU(b *testing.B) (report func()) {
	used := func() time.Duration {
		var usage syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	before := used()
	b.ReportAllocs()
	b.ResetTimer()
	return func() { b.ReportMetric(float64((used()-before).Microseconds())/float64(b.N), "cpu-µs/op") }
}

const benchUsers = 100_000

func (f fixture) indexTags() {
	NewIndex(f.items, func(_ string, record *item) (terms []string) {
		for _, tag := range record.Tags {
			terms = append(terms, "mcptt "+tag)
		}
		return terms
	})
	NewExpiry(f.items, func(record *item) Instant { return record.Until }, nil)
}

// affiliate puts a user in 5 of 10,000 groups.
func (f fixture) affiliate(tx *Tx, n int) {
	record := &item{Until: Instant(n + 1), Tags: make([]string, 5)}
	for i := range record.Tags {
		record.Tags[i] = "sip:group" + strconv.Itoa((n*31+n/benchUsers+i*1999)%10_000) + "@mcx.example"
	}
	f.items.Put(tx, "sip:user"+strconv.Itoa(n*7919%benchUsers)+"@mcx.example", record)
}

func (f fixture) populate(b *testing.B) {
	must(b, f.Update(func(tx *Tx) error {
		for n := range benchUsers {
			f.affiliate(tx, n)
		}
		return nil
	}))
}

func BenchmarkIndexedUpdate(b *testing.B) {
	f := newFixture(b, new(Memory).Open())
	f.populate(b)
	f.indexTags()
	defer countCPU(b)()
	for n := benchUsers; b.Loop(); n++ {
		must(b, f.Update(func(tx *Tx) error { f.affiliate(tx, n); return nil }))
	}
}

func BenchmarkOpen(b *testing.B) {
	folder := b.TempDir()
	f := openFolder(b, folder)
	f.populate(b)
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / (1 << 20)
	}
	before := heap()
	report := countCPU(b)
	for b.Loop() {
		must(b, f.Close())
		f = openFolder(b, folder)
		f.indexTags()
	}
	report()
	b.ReportMetric((heap()-before)/float64(b.N), "MiB-kept/op")
}

// BenchmarkSteady offers 1,000 transactions a second, whatever the store does.
func BenchmarkSteady(b *testing.B) {
	f := openFolder(b, b.TempDir())
	var syncs, waited atomic.Int64
	f.Observe(func(Commit) { syncs.Add(1) })
	var group sync.WaitGroup
	defer countCPU(b)()
	start := time.Now()
	for n := range b.N {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Millisecond)))
		group.Go(func() {
			began := time.Now()
			must(b, f.Update(func(tx *Tx) error { f.affiliate(tx, n); return nil }))
			waited.Add(time.Since(began).Microseconds())
		})
	}
	group.Wait()
	b.ReportMetric(float64(syncs.Load())/float64(b.N), "syncs/op")
	b.ReportMetric(float64(waited.Load())/float64(b.N), "wait-µs/op")
}

func BenchmarkCommit(b *testing.B) {
	for _, writers := range []int{1, 16, 256} {
		b.Run(fmt.Sprintf("%d writers", writers), func(b *testing.B) { commitFrom(b, writers, openFolder(b, b.TempDir())) })
	}
}

func BenchmarkCluster(b *testing.B) {
	for _, size := range [][2]int{{1, 1}, {1, 64}, {2, 64}} {
		b.Run(fmt.Sprintf("%d nodes %d writers", size[0], size[1]), func(b *testing.B) {
			options := Cluster{URL: URL(pgtest.Start(b, "fsync=on", "max_wal_size=1GB").URL())}
			nodes := make([]fixture, size[0])
			for i := range nodes {
				nodes[i] = openNode(b, options)
			}
			commitFrom(b, size[1], nodes...)
		})
	}
}

func commitFrom(b *testing.B, writers int, nodes ...fixture) {
	record := &item{Tags: []string{strings.Repeat("x", 140)}}
	var next atomic.Int64
	var group sync.WaitGroup
	defer countCPU(b)()
	for writer := range writers {
		f := nodes[writer%len(nodes)]
		group.Go(func() {
			for n := int(next.Add(1)); n <= b.N; n = int(next.Add(1)) {
				must(b, f.Update(func(tx *Tx) error {
					for i := range 3 {
						f.items.Put(tx, strconv.Itoa((3*n+i)*7919%150_000), record)
					}
					return nil
				}))
			}
		})
	}
	group.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "commits/s")
}
