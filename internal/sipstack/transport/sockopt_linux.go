package transport

import (
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

func setOption(socket syscall.Conn, level, option, value int) (err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	return errors.Join(closed, err)
}

// limitUnsent bounds what the kernel holds and has not yet sent. By default that can be megabytes, which an
// urgent message would have to wait for.
func limitUnsent(socket net.Conn, bytes int) {
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	if tcp, ok := socket.(*net.TCPConn); ok {
		_ = setOption(tcp, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) // the connection works without it
	}
}

// reportDestinations has the kernel say to which address each datagram came, and reports whether it will.
func reportDestinations(socket *net.UDPConn) bool {
	return setOption(socket, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) == nil ||
		setOption(socket, unix.IPPROTO_IP, unix.IP_PKTINFO, 1) == nil
}

// destinationIn returns the address in a datagram's control message, or the zero value if there is none
// that can be the source of an answer.
func destinationIn(control []byte) (addr netip.Addr) {
	if len(control) < unix.SizeofCmsghdr {
		return addr
	}
	switch header, info, _, err := unix.ParseOneSocketControlMessage(control); {
	case err != nil:
	case header.Type == unix.IPV6_PKTINFO && len(info) >= unix.SizeofInet6Pktinfo:
		addr = netip.AddrFrom16([16]byte(info)).Unmap()
	case header.Type == unix.IP_PKTINFO && len(info) >= unix.SizeofInet4Pktinfo:
		addr = netip.AddrFrom4([4]byte(info[4:])) // ipi_spec_dst
	}
	if addr.IsMulticast() || addr.Is6() && addr.IsLinkLocalUnicast() {
		return netip.Addr{}
	}
	return addr
}

// sourceControl returns the control message that sets a datagram's source address, or nil for the zero value.
func sourceControl(source netip.Addr) []byte {
	switch {
	case source.Is4():
		return unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: source.As4()})
	case source.Is6():
		return unix.PktInfo6(&unix.Inet6Pktinfo{Addr: source.As16()})
	}
	return nil
}
