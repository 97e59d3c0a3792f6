package node

import (
	"testing"
	"testing/fstest"
)

func TestGarbageGetsTheSameRoomAtAnySize(t *testing.T) {
	for live, want := range map[uint64]int{0: 400, 20 << 20: 400, 224 << 20: 200, 448 << 20: 100, 8 << 30: 50} {
		if got := percent(live); got != want {
			t.Errorf("GOGC is %d for %d MiB, want %d", got, live>>20, want)
		}
	}
}

func TestMemoryIsReleasedOnceAfterLoad(t *testing.T) {
	var load activity
	var allocated uint64
	releases := func(seconds int, rate uint64) (n int) {
		for range seconds {
			if allocated += rate; load.becameIdle(allocated) {
				n++
			}
		}
		return n
	}
	busy, pause, rest := releases(60, 100<<20), releases(idleAfter-1, 0), releases(600, 1<<10)
	if busy != 0 || pause != 0 || rest != 1 {
		t.Errorf("released %d times under load, %d in a pause and %d at rest", busy, pause, rest)
	}
}

func TestContainersLimitCounts(t *testing.T) {
	for limit, want := range map[string]int64{"max\n": 2048 << 10, "4096\n": 4096} {
		files := fstest.MapFS{
			"proc/meminfo":             {Data: []byte("MemTotal:   2048 kB\nMemFree: 1 kB\n")},
			"sys/fs/cgroup/memory.max": {Data: []byte(limit)},
		}
		if got := availableMemory(func(path string) ([]byte, error) { return files.ReadFile(path[1:]) }); got != want {
			t.Errorf("with memory.max %q: %d, want %d", limit, got, want)
		}
	}
}
