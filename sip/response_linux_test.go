package sip

import (
	"net"
	"net/netip"
	"testing"

	"mcxd/internal/sipstack/transport"
)

// A connected UDP socket, like a NAT, takes datagrams only from the address to which it sends.
func TestServerOnAllAddressesUsesTheOneThatThePeerChose(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.Listen = "0.0.0.0:0" })
	chosen := netip.AddrPortFrom(netip.MustParseAddr("127.0.0.9"), r.addr().Port())
	dial := func(protocol, network string, local net.Addr) *testClient {
		conn, err := (&net.Dialer{LocalAddr: local}).Dial(network, chosen.String())
		if err != nil {
			t.Fatal(err)
		}
		return r.adopt(protocol, conn, ana)
	}
	host := net.ParseIP(trustedHost)
	want(t, dial("TCP", "tcp", &net.TCPAddr{IP: host}).do(200, "SUBSCRIBE", "Event: board", "Expires: 0"),
		"Contact", chosen.String())

	p := dial("UDP", "udp", &net.UDPAddr{IP: host})
	p.write("\r\n\r\n")
	p.next("")
	want(t, p.do(200, "SUBSCRIBE", "Event: board"), "Contact", chosen.String())
	want(t, p.notified("empty"), "Via", chosen.String())
	r.restart()
	p.notified("empty")
}

func TestStoredFlowMayNameAnAddressOfAnotherHost(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.Listen = "0.0.0.0:0" })
	server := netip.AddrPortFrom(netip.MustParseAddr(trustedHost), r.addr().Port())
	conn, err := net.Dial("udp", server.String())
	if err != nil {
		t.Fatal(err)
	}
	p := r.adopt("UDP", conn, ana)
	flow := transport.Flow{Remote: p.addr(), Local: netip.MustParseAddr("192.0.2.1")}
	result := r.message(Endpoint{Path: &transport.Path{Flow: flow, Target: "sip:" + p.local()}}, "hello")
	m := p.next("MESSAGE ")
	want(t, m, "Via", server.String())
	p.answer(m, 200)
	wantStatus(t, result, 200)
}
