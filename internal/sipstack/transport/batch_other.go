//go:build !linux

package transport

import (
	"net"
	"net/netip"
)

// batcher moves one datagram with each system call, and leaves its source address to the routing table.
type batcher struct {
	socket *net.UDPConn
	buffer [1 << 16]byte
}

func newBatcher(socket *net.UDPConn) *batcher { return &batcher{socket: socket} }

func (b *batcher) read(deliver func([]byte, netip.AddrPort, netip.Addr)) (eighths uint32, err error) {
	n, source, err := b.socket.ReadFromUDPAddrPort(b.buffer[:])
	if err == nil {
		deliver(b.buffer[:n], source, netip.Addr{})
	}
	return 0, err
}

func (b *batcher) write(queue []datagram) (int, error) {
	_, err := b.socket.WriteToUDPAddrPort(queue[0].data, queue[0].peer)
	return 1, err
}
