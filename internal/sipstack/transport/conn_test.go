package transport

import (
	"bufio"
	"net"
	"strings"
	"sync"
	"testing"
	"unsafe"
)

func TestUnreadPongsAreBoundedByTheirMemory(t *testing.T) {
	const limit = 1 << 20
	ours, notReading := net.Pipe()
	defer notReading.Close()
	c := &conn{socket: ours, budget: &budget{limit: limit}}
	// The slices that point at so many pongs are by themselves more than the bound.
	pings := strings.Repeat(ping, limit/int(unsafe.Sizeof([]byte(nil))))
	_ = skipLineEnds(bufio.NewReader(strings.NewReader(pings)), c, 0)
	if c.send(nil) == nil {
		t.Error("the peer is still being answered")
	}
	if c.close(); c.budget.used.Load() != 0 {
		t.Errorf("%d bytes still count", c.budget.used.Load())
	}
}

func listen(t *testing.T, config Config) *Layer {
	t.Helper()
	config.Listen = "127.0.0.1:0"
	l, err := Listen(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	return l
}

func TestADialCountsAsAConnection(t *testing.T) {
	l, silent, other := listen(t, Config{MaxConnections: 1}), listen(t, Config{}), listen(t, Config{})
	var dialling sync.WaitGroup
	t.Cleanup(dialling.Wait)
	dialling.Go(func() {
		_, _ = l.connect(t.Context(), connKey{TLS, silent.Addr(TCP), Shared}, "silent.example", DialTimeout)
	})
	accepted, err := silent.tcp.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer accepted.Close()
	if _, err := l.dial(t.Context(), TCP, other.Addr(TCP), ""); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("a second dial got %v", err)
	}
}
