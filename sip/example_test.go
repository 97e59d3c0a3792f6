package sip_test

import (
	"bufio"
	"fmt"
	"log"
	"net"
	"net/netip"

	"mcxd/internal/store"
	"mcxd/sip"
)

// A server that greets whoever a trusted proxy says has sent a MESSAGE.
func Example() {
	state := new(store.Memory).Open()
	server, err := sip.Listen(sip.Config{
		Domain: "mc.example", Listen: "127.0.0.1:0", Trusted: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		DigestAlgorithms: []string{"MD5"}, MaxConnections: 10, MaxMessageSize: 1 << 16, MaxSubscriptions: 10,
	}, state)
	if err != nil {
		log.Fatal(err)
	}
	server.Handle("MESSAGE", func(r *sip.Request) error {
		fmt.Println("hello,", r.Sender())
		r.Respond(sip.Response{Status: 200})
		return nil
	})
	server.Start()

	address, _ := server.Addrs()
	proxy, err := net.Dial("tcp", address.String())
	if err != nil {
		log.Fatal(err)
	}
	defer state.Close()
	defer server.Close()
	defer proxy.Close()
	fmt.Fprint(proxy, "MESSAGE sip:mc.example SIP/2.0\r\nVia: SIP/2.0/TCP 127.0.0.1;branch=z9hG4bK1\r\n"+
		"From: <sip:ana@mc.example>;tag=1\r\nTo: <sip:mc.example>\r\nCall-ID: 1\r\nCSeq: 1 MESSAGE\r\n"+
		"P-Asserted-Identity: <sip:ana@mc.example>\r\nContent-Length: 0\r\n\r\n")
	status, _, _ := bufio.NewReader(proxy).ReadLine()
	fmt.Println(string(status))
	// Output:
	// hello, sip:ana@mc.example
	// SIP/2.0 200 OK
}
