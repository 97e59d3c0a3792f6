package transport

import (
	"encoding/binary"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// batcher moves datagrams with recvmmsg and sendmmsg. Package ipv4 reads and writes the addresses of
// both families, and Linux accepts both on an IPv6 socket.
type batcher struct {
	socket  *ipv4.PacketConn
	raw     syscall.RawConn
	in, out [batchSize]ipv4.Message
	peers   [batchSize]net.UDPAddr
	ips     [batchSize][16]byte
	sources [batchSize]netip.Addr // for which out has its control messages
}

func newBatcher(socket *net.UDPConn) *batcher {
	b := &batcher{socket: ipv4.NewPacketConn(socket)}
	b.raw, _ = socket.SyscallConn() // it fails only for a nil socket
	severalAddrs := addrOf(socket.LocalAddr()).Addr().IsUnspecified() && reportDestinations(socket)
	for i := range batchSize {
		if severalAddrs {
			b.in[i].OOB = make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo))
		}
		b.in[i].Buffers = [][]byte{make([]byte, 1<<16)}
		b.out[i] = ipv4.Message{Buffers: make([][]byte, 1), Addr: &b.peers[i]}
	}
	return b
}

// read waits for datagrams, and passes on those that have come. It then says how full the socket's buffer is.
func (b *batcher) read(handle func([]byte, netip.AddrPort, netip.Addr)) (eighths uint32, err error) {
	n, err := b.socket.ReadBatch(b.in[:], 0)
	for i := range n {
		if source, ok := b.in[i].Addr.(*net.UDPAddr); ok {
			handle(b.in[i].Buffers[0][:b.in[i].N], source.AddrPort(), destinationIn(b.in[i].OOB[:b.in[i].NN]))
		}
	}
	if n < batchSize {
		return 0, err
	}
	return b.eighthsFull(), err
}

// eighthsFull reads the first two numbers of SO_MEMINFO: what the receive buffer holds, and its size.
func (b *batcher) eighthsFull() (eighths uint32) {
	_ = b.raw.Control(func(fd uintptr) { // if it is closed, the next read says so
		both, err := unix.GetsockoptUint64(int(fd), unix.SOL_SOCKET, unix.SO_MEMINFO)
		var info [8]byte
		binary.NativeEndian.PutUint64(info[:], both)
		if err == nil {
			eighths = binary.NativeEndian.Uint32(info[:]) / max(binary.NativeEndian.Uint32(info[4:])/8, 1)
		}
	})
	return eighths
}

// write sends some datagrams from the start of the queue. An error concerns the first of them.
func (b *batcher) write(queue []datagram) (int, error) {
	queue = queue[:min(len(queue), batchSize)]
	for i, d := range queue {
		b.ips[i] = d.peer.Addr().As16()
		b.peers[i] = net.UDPAddr{IP: b.ips[i][:], Port: int(d.peer.Port()), Zone: d.peer.Addr().Zone()}
		b.out[i].Buffers[0] = d.data
		if b.sources[i] != d.source {
			b.sources[i], b.out[i].OOB = d.source, sourceControl(d.source)
		}
	}
	return b.socket.WriteBatch(b.out[:len(queue)], 0)
}
