package store

import (
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/rs/zerolog"
)

func TestFailedFlushIsRetriedAtIntervals(t *testing.T) {
	t.Parallel()
	var failed atomic.Bool
	fs := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && strings.HasSuffix(op.Path, ".sst") && !failed.Swap(true) {
			return syscall.ENOSPC
		}
		return nil
	}))
	s, err := openPebble(fs, "/data", processClock, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	began := time.Now()
	if err := s.backend.(*pebbleBackend).db.Flush(); err != nil || !failed.Load() || time.Since(began) < retrySpacing {
		t.Errorf("the flush ended with %v after %v", err, time.Since(began))
	}
}
