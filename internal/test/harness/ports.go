package harness

import (
	"net"
	"net/netip"
	"testing"
)

// portBlock is how many ports ReservePorts gives.
const portBlock = 16

// ReservePorts gives the first, which is even, of 16 UDP ports that are free at
// a host. They are below the ephemeral ports, and until the test ends a TCP
// listener on the first keeps other tests away, also those of other processes.
func ReservePorts(t testing.TB, host netip.Addr) uint16 {
	t.Helper()
	for first := uint16(9200); first < 9200+64*portBlock; first += portBlock {
		lock, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(host, first)))
		if err != nil {
			continue
		}
		if blockIsFree(host, first) {
			t.Cleanup(func() { lock.Close() })
			return first
		}
		lock.Close()
	}
	t.Fatalf("no %d ports in a row are free at %s", portBlock, host)
	return 0
}

func blockIsFree(host netip.Addr, first uint16) bool {
	for port := first; port < first+portBlock; port++ {
		probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(host, port)))
		if err != nil {
			return false
		}
		probe.Close()
	}
	return true
}
