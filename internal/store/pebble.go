package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/rs/zerolog"
)

// formatKey has no "/", so it belongs to no table.
const formatKey = "format-version"

const (
	memTableSize = 16 << 20
	// blockSize suits files that are only ever read from end to end: larger blocks pack better, and take fewer reads.
	blockSize = 24 << 10
	// diskReserve is room for the next log file, a flush and some compaction.
	diskReserve = 128 << 20
	// retrySpacing is the wait after a failed flush or compaction, which Pebble would repeat at once.
	retrySpacing = time.Second
)

// Open opens the store in a data folder, creating it if need be.
func Open(folder string, log zerolog.Logger) (*Store, error) {
	err := os.MkdirAll(folder, 0o700)
	// Within one process Pebble identifies its locks by path, so each folder needs one canonical path.
	if err == nil {
		folder, err = filepath.Abs(folder)
	}
	if err == nil {
		folder, err = filepath.EvalSymlinks(folder)
	}
	if err != nil {
		return nil, fmt.Errorf("data folder: %w", err)
	}
	return openPebble(vfs.Default, folder, processClock, log)
}

func openPebble(fs vfs.FS, folder string, c *clock, log zerolog.Logger) (*Store, error) {
	var opened atomic.Bool
	defer opened.Store(true)
	db, err := pebble.Open(filepath.Join(folder, "store"), &pebble.Options{
		FS:                 guardedFS{fs, pebbleLog{log}, &opened},
		Logger:             pebbleLog{log},
		EventListener:      pebbleLog{log}.failures(folder, &opened),
		FormatMajorVersion: pebble.FormatTableFormatV6, // pinned, so that a library upgrade does not rewrite users' files
		MaxOpenFiles:       100,                        // within what connections leave free
		MemTableSize:       memTableSize,
		Levels:             [7]pebble.LevelOptions{{BlockSize: blockSize}}, // each level inherits from the one above
		// The files are read only at start and by an export, so many may pile up before a compaction.
		L0CompactionThreshold: 16,
		L0StopWritesThreshold: 64,
	})
	if isLocked(err) {
		return nil, fmt.Errorf("data folder %s is in use by another mcxd: "+
			"stop that one, or choose another folder with --data", folder)
	}
	if err != nil {
		return nil, fmt.Errorf("data folder %s: %w", folder, err)
	}
	if err := checkFormat(db, log); err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", folder, err), db.Close())
	}
	s, err := start(&pebbleBackend{db: db, fs: fs, folder: folder, log: log}, syncSpacing, c)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data folder %s: %w", folder, err), s.Close())
	}
	s.watchClock(log)
	return s, nil
}

// isLocked reports whether the folder is locked. It recognises this process's own
// lock by the error's text, as Pebble has no error value for it.
func isLocked(err error) bool {
	return errors.Is(err, syscall.EAGAIN) || err != nil && strings.Contains(err.Error(), "lock held by current process")
}

// checkFormat refuses a newer format. It writes FormatVersion to a new or older
// folder, so that an older build refuses to open it.
func checkFormat(db *pebble.DB, log zerolog.Logger) error {
	version := 0
	value, closer, err := db.Get([]byte(formatKey))
	if err == nil {
		version, err = strconv.Atoi(string(value))
		err = errors.Join(err, closer.Close())
	}
	if err != nil && !errors.Is(err, pebble.ErrNotFound) {
		return fmt.Errorf("its format version cannot be read: %w", err)
	}
	if version < FormatVersion {
		if version > 0 {
			logUpgrade(log, version)
		}
		return db.Set([]byte(formatKey), []byte(strconv.Itoa(FormatVersion)), pebble.Sync)
	}
	return checkVersion(version)
}

// prefixEnd is the first key after all that have the prefix.
func prefixEnd(prefix string) []byte {
	end := []byte(prefix)
	end[len(end)-1]++
	return end
}

type pebbleBackend struct {
	db     *pebble.DB
	fs     vfs.FS
	folder string
	log    zerolog.Logger
	full   bool
}

// checkRoom refuses a write before the disk is full, because Pebble cannot go on after one has failed.
func (p *pebbleBackend) checkRoom(size int) (err error) {
	usage, unknown := p.fs.GetDiskUsage(p.folder)
	need := min(diskReserve, usage.TotalBytes/2) + 2*uint64(size)
	if unknown == nil && usage.TotalBytes > 0 && usage.AvailBytes < need {
		err = fmt.Errorf("its disk has %d MiB free and needs %d MiB: %w", usage.AvailBytes>>20, need>>20, ErrNoRoom)
	}
	if err != nil && !p.full {
		p.log.Error().Err(err).Str("folder", p.folder).Msg("the store refuses writes")
	} else if err == nil && p.full {
		p.log.Info().Msg("the store has room again")
	}
	p.full = err != nil
	return err
}

func (p *pebbleBackend) scan(prefix string, visit func(key, value []byte) error) error {
	var bounds pebble.IterOptions
	if prefix != "" { // Pebble's race build panics on an empty bound
		bounds.LowerBound, bounds.UpperBound = []byte(prefix), prefixEnd(prefix)
	}
	it, err := p.db.NewIter(&bounds)
	if err != nil {
		return err
	}
	for ok := it.First(); ok && err == nil; ok = err == nil && it.Next() {
		err = visit(it.Key(), it.Value())
	}
	return errors.Join(err, it.Close())
}

func (p *pebbleBackend) commit(writes []write) error {
	b := p.db.NewBatch()
	var err error
	for _, w := range withoutWiped(writes) {
		switch {
		case w.key == wipeKey:
			err = errors.Join(err, p.scan("", func(key, _ []byte) error {
				if !exported(string(key)) {
					return nil
				}
				return b.Delete(key, nil)
			}))
		case w.value == nil:
			err = errors.Join(err, b.Delete([]byte(w.key), nil))
		default:
			err = errors.Join(err, b.Set([]byte(w.key), w.value, nil))
		}
	}
	if err == nil {
		err = p.checkRoom(b.Len())
	}
	if err == nil {
		err = b.Commit(pebble.Sync)
	}
	return errors.Join(err, b.Close())
}

func isSystemError(err error) bool { return errors.As(err, new(syscall.Errno)) }

func (p *pebbleBackend) close() error { return p.db.Close() }

type pebbleLog struct{ log zerolog.Logger }

func (l pebbleLog) Infof(format string, args ...any)  { l.log.Debug().Msgf("store: "+format, args...) }
func (l pebbleLog) Errorf(format string, args ...any) { l.log.Error().Msgf("store: "+format, args...) }

// Fatalf ends the process: Pebble calls it when it cannot write its log, and
// would report the commit as successful if the call returned.
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.log.WithLevel(zerolog.FatalLevel).Msgf("store: "+format, args...)
	os.Exit(1)
}

// failures handles files that cannot be written. Open waits for its flush and cannot
// be cancelled, so a failure during Open ends the process. The write-ahead log is intact.
func (l pebbleLog) failures(folder string, opened *atomic.Bool) *pebble.EventListener {
	return &pebble.EventListener{
		FlushEnd: func(flush pebble.FlushInfo) {
			if isSystemError(flush.Err) && !opened.Load() {
				l.Fatalf("%v: make room in the data folder %s, and start again", flush.Err, folder)
			}
		},
		BackgroundError: func(err error) {
			l.Errorf("background error: %v", err)
			time.Sleep(retrySpacing)
		},
	}
}
