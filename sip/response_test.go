package sip

import (
	"crypto/tls"
	"strings"
	"testing"

	"mcxd/internal/test/testenv"
)

func TestSIPSRequestGetsASIPSContact(t *testing.T) {
	authority := testenv.NewAuthority(t)
	c := newCallServer(t, func(c *Config) {
		c.ListenTLS = "127.0.0.1:0"
		c.ServerTLS = &tls.Config{Certificates: []tls.Certificate{authority.Issue(t, "mc.example").TLS}}
	})
	_, secure := c.Addrs()
	for _, test := range []struct{ scheme, header, want string }{
		{"sip", "Subject: none", "sip:"},
		{"SIPS", "Subject: none", "sips:"},
		{"sip", "Contact: <sips:device@ue.invalid>", "sips:"},
		{"sip", "Record-Route: <sips:127.0.0.1:1;lr>, <sip:far.invalid;lr>", "sips:"},
	} {
		conn, err := tls.Dial("tcp", secure.String(), &tls.Config{RootCAs: authority.Pool, ServerName: "mc.example"})
		if err != nil {
			t.Fatal(err)
		}
		p := c.adopt("TLS", conn, ana)
		send := func(method string, lines ...string) {
			request := p.request(method, append([]string{test.header}, lines...)...)
			p.write(strings.Replace(request, " sip:psi@", " "+test.scheme+":psi@", 1))
		}
		send("SUBSCRIBE", "Event: board")
		want(t, p.next("SIP/2.0 200"), "Contact", "<"+test.want+secure.String())
		want(t, p.notified("empty"), "Contact", "<"+test.want+secure.String())

		send("INVITE", withSDP("offer")...)
		p.next("SIP/2.0 100")
		accepted := p.next("SIP/2.0 200")
		want(t, accepted, "Contact", "<"+test.want+"room@"+secure.String())
		l := newSessionClient(p)
		l.ack(accepted)
		(<-c.handlers).Reinvite(Reinvitation{})
		m := p.next("")
		for m.first == accepted.first { // a retransmission
			m = p.next("")
		}
		want(t, m, "Contact", "<"+test.want+"room@"+secure.String())
		p.answer(m, 481)
	}
}
