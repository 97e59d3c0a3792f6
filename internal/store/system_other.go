//go:build !linux

package store

import (
	"syscall"
	"time"
)

func bootID() string { return "" }

// uptime is the wall clock, since no other is known to run while the machine is suspended.
func uptime() time.Duration { return time.Duration(time.Now().UnixNano()) }

// setUserTimeout has no effect, as in libpq on a system without TCP_USER_TIMEOUT.
func setUserTimeout(syscall.RawConn, int) error { return nil }
