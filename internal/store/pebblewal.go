package store

import (
	"strings"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// guardedFS ends the process, with the reason, as soon as the write-ahead log fails.
// Pebble would often panic instead, and a panic while it switches logs cannot be recovered from.
type guardedFS struct {
	vfs.FS
	log    pebbleLog
	opened *atomic.Bool // until then, Open returns the error
}

func (g guardedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := g.FS.Create(name, category)
	return g.guard(name, file, err)
}

func (g guardedFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := g.FS.ReuseForWrite(old, name, category)
	return g.guard(name, file, err)
}

func (g guardedFS) Unwrap() vfs.FS { return g.FS }

func (g guardedFS) guard(name string, file vfs.File, err error) (vfs.File, error) {
	if !strings.HasSuffix(name, ".log") || g.check(err) != nil {
		return file, err
	}
	return guardedFile{file, g}, nil
}

func (g guardedFS) check(err error) error {
	if err != nil && g.opened.Load() {
		g.log.Fatalf("its log cannot be written: %v", err)
	}
	return err
}

type guardedFile struct {
	vfs.File
	fs guardedFS
}

func (f guardedFile) Write(data []byte) (int, error) {
	n, err := f.File.Write(data)
	return n, f.fs.check(err)
}

func (f guardedFile) Sync() error     { return f.fs.check(f.File.Sync()) }
func (f guardedFile) SyncData() error { return f.fs.check(f.File.SyncData()) }
