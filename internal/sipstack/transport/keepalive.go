package transport

import (
	"encoding/binary"
	"net/netip"
)

const (
	ping = "\r\n\r\n"
	pong = "\r\n"

	stunHeader = 20
	stunCookie = "\x21\x12\xa4\x42"
)

// keepAliveAnswer returns the answer to a datagram that is a keep-alive, or nil.
// RFC 5626 4.4 wants STUN on UDP; many clients send the ping of TCP there too.
func keepAliveAnswer(data []byte, source netip.AddrPort) []byte {
	switch {
	case string(data) == ping:
		return []byte(pong)
	case len(data) >= stunHeader && data[0] == 0 && data[1] == 1 && string(data[4:8]) == stunCookie:
		return stunSuccess(data[4:stunHeader], source)
	}
	return nil
}

// stunSuccess is a Binding success response with an XOR-MAPPED-ADDRESS (RFC
// 5389 15.2). id is the request's magic cookie and transaction ID.
func stunSuccess(id []byte, source netip.AddrPort) []byte {
	addr, family := source.Addr().AsSlice(), byte(1)
	if source.Addr().Is6() {
		family = 2
	}
	out := append([]byte{1, 1, 0, byte(8 + len(addr))}, id...)
	out = append(out, 0, 0x20, 0, byte(4+len(addr)), 0, family)
	out = binary.BigEndian.AppendUint16(out, source.Port()^binary.BigEndian.Uint16(id))
	for i, b := range addr {
		out = append(out, b^id[i])
	}
	return out
}
