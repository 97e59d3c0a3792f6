package transport

import (
	"bufio"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"unsafe"
)

func TestUnreadPongsAreBoundedByTheirMemory(t *testing.T) {
	ours, deaf := net.Pipe()
	defer deaf.Close()
	c := &conn{socket: ours, buffered: new(atomic.Int64)}
	// The slices that point at so many pongs are by themselves more than the bound.
	pings := strings.Repeat(ping, maxBacklog/int(unsafe.Sizeof([]byte(nil))))
	_ = skipLineEnds(bufio.NewReader(strings.NewReader(pings)), c, 0)
	if c.send(nil) == nil {
		t.Error("the peer is still being answered")
	}
	if c.close(); c.buffered.Load() != 0 {
		t.Errorf("%d bytes still count", c.buffered.Load())
	}
}
