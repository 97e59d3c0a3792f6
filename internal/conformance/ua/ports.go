package ua

import (
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
)

// portBlock is how many ports ReservePorts reserves.
const portBlock = 16

// ReservePorts returns the first, which is even, of 16 UDP ports that are free at
// a host. They are below the ephemeral ports, and until the test ends a TCP
// listener on the first keeps other tests away, also those of other processes.
func ReservePorts(t Reporter, host netip.Addr) uint16 {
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

// HoldPort returns a UDP socket on a free port. It also binds that TCP port,
// where connections are refused, until the caller releases both.
func HoldPort(t Reporter, host netip.Addr) (udp *net.UDPConn, release func()) {
	t.Helper()
	for {
		udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: host.AsSlice()})
		check(t, err)
		if tcp, err := bindOnly(netip.MustParseAddrPort(udp.LocalAddr().String())); err == nil {
			return udp, func() { _, _ = udp.Close(), tcp.Close() }
		}
		udp.Close()
	}
}

// bindOnly holds a TCP port without listening, so that connections to it are refused.
func bindOnly(at netip.AddrPort) (io.Closer, error) {
	family := syscall.AF_INET6
	address := syscall.Sockaddr(&syscall.SockaddrInet6{Port: int(at.Port()), Addr: at.Addr().As16()})
	if at.Addr().Is4() {
		family, address = syscall.AF_INET, &syscall.SockaddrInet4{Port: int(at.Port()), Addr: at.Addr().As4()}
	}
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, err
	}
	syscall.CloseOnExec(fd)
	if err := syscall.Bind(fd, address); err != nil {
		syscall.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), at.String()), nil
}
