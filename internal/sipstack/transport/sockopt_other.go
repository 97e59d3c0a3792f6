//go:build !linux

package transport

import "net"

// limitUnsent leaves the kernel's buffer at its default.
func limitUnsent(net.Conn, int) {}
