package transport

import (
	"net"
	"testing"
	"time"
)

func TestOnlyALastingBacklogIsAFlood(t *testing.T) {
	results := make(chan bool) // the reader handles a datagram only when the test asks
	l := listen(t, Config{Shed: func(_ []byte, _ Flow, flooded bool) bool {
		select {
		case results <- flooded:
		case <-t.Context().Done():
		}
		return true
	}})
	sender, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(l.Addr(UDP)))
	if err != nil || l.udp.SetReadBuffer(200<<10) != nil {
		t.Fatal(err)
	}
	defer sender.Close()
	read := func(count int) (flooded bool) {
		for range count {
			flooded = <-results
		}
		return flooded
	}
	for range 1000 { // about half of them fit
		_, _ = sender.Write([]byte("datagram"))
	}
	l.Start()
	if read(2 * batchSize) {
		t.Error("a burst is a flood")
	}
	read(1)
	time.Sleep(floodAfter)
	if !read(batchSize) {
		t.Error("a buffer that stays full is no flood")
	}
	if read(8 * batchSize) {
		t.Error("the flood has not ended with the backlog")
	}
	if time.Sleep(lagDuration + floodAfter); l.lagged.Load() == nil || l.Lagging() {
		t.Error("the reader never lagged, or still does with no datagram to end that")
	}
}
