package node

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"time"
)

const (
	headroom               = 448 << 20
	minPercent, maxPercent = 50, 400

	// The server is idle after idleAfter seconds with less than idleRate allocated in each.
	idleRate  = 4 << 20
	idleAfter = 10
	// worthReleasing is how much must have been allocated since the last release.
	worthReleasing = 64 << 20
)

// TuneGC tunes the garbage collector for a server whose state is in memory, until
// the context ends. It does nothing if GOGC or GOMEMLIMIT is set. The collector
// is process-wide, so only a main package calls this.
//
// Go's default lets the heap double between collections. That collects a small
// state many times a second under load, and doubles a large one when idle. Here
// the garbage gets about the same room whatever the state's size, and that room
// goes back to the system when the load has passed.
func TuneGC(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	if available := availableMemory(os.ReadFile); available > 0 {
		debug.SetMemoryLimit(available / 10 * 8) // the store's cache and the sockets need the rest
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	var load activity
	for set := 0; ; {
		metrics.Read(samples)
		if wanted := percent(samples[0].Value.Uint64()); wanted != set {
			debug.SetGCPercent(wanted)
			set = wanted
		}
		if load.becameIdle(samples[1].Value.Uint64()) {
			debug.FreeOSMemory()
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// percent is GOGC for a live heap. It has steps, since each change stops the world.
func percent(live uint64) int {
	return int(min(max(100*headroom/max(live, 1), minPercent), maxPercent)) / 10 * 10
}

type activity struct {
	allocated, released uint64
	quiet               int // seconds
}

// becameIdle reports whether to release memory now. Call it once a second with the bytes allocated so far.
func (a *activity) becameIdle(allocated uint64) bool {
	if a.quiet++; allocated-a.allocated >= idleRate {
		a.quiet = 0
	}
	if a.allocated = allocated; a.quiet < idleAfter || allocated-a.released < worthReleasing {
		return false
	}
	a.released = allocated
	return true
}

// availableMemory is the least of the machine's memory and its container's, or 0 if Linux does not say.
func availableMemory(read func(string) ([]byte, error)) (least int64) {
	for _, source := range [...]struct {
		file, label string
		unit        int64
	}{
		{"/proc/meminfo", "MemTotal:", 1 << 10},
		{"/sys/fs/cgroup/memory.max", "", 1},
		{"/sys/fs/cgroup/memory/memory.limit_in_bytes", "", 1},
	} {
		text, _ := read(source.file)
		if words := strings.Fields(strings.TrimPrefix(string(text), source.label)); len(words) > 0 {
			if n, err := strconv.ParseInt(words[0], 10, 64); err == nil && (least == 0 || n*source.unit < least) {
				least = n * source.unit
			}
		}
	}
	return least
}
