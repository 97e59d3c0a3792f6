package sip

import (
	"strings"
	"testing"
	"time"
)

func TestRequestsOfASessionAreSentAgainWhenTheirConnectionCloses(t *testing.T) {
	c := newCallServer(t)
	home := c.udp(trustedHost, ana)
	device, handler := c.endpointOn(c.tcp(trustedHost, ana)), newRecordingHandler(t)
	device.Path.Flow.Conn, device.Path.Target = 0, "sip:device@"+home.local()+";transport=tcp"
	session := c.Invite(Invitation{From: "sip:psi@mc.example", To: device}, handler)
	l := newSessionClient(c.accept(home))
	again := func(method string) (lost, repeated *wireMessage) {
		t.Helper()
		lost = l.next(method)
		l.conn.Close()
		l = newSessionClient(c.accept(home))
		return lost, l.next(method)
	}

	lost, invite := again("INVITE ")
	want(t, invite, "Via", lost.Get("Via"))
	want(t, invite, "CSeq", lost.Get("CSeq"))
	l.acceptAs(invite, "a", "fine", "Contact: <"+device.Path.Target+">")
	l.next("ACK ")
	handler.expect("answered fine")

	session.Info("test", Part{Type: "text/plain", Body: "news"})
	_, info := again("INFO ")
	l.answer(info, 200)
	session.End("over")
	handler.expect("ended: over")
	_, bye := again("BYE ")
	l.answer(bye, 200)
}

func TestInvitationFollowsADeviceThatRegistersAgain(t *testing.T) {
	c := newCallServer(t)
	unreachable := c.udp("127.0.0.5", ana)
	unreachable.listener.Close()
	contact := "Contact: <sip:" + unreachable.local() + ";transport=tcp>"
	p, handler := c.tcp("127.0.0.5", ana), newRecordingHandler(t)
	p.register("ana-secret", contact)
	c.Invite(Invitation{From: "sip:psi@mc.example", To: Endpoint{Identity: Identity{URI: ana}}}, handler)
	p.next("INVITE ")
	p.conn.Close()
	back := c.tcp("127.0.0.5", ana)
	back.register("ana-secret", contact)
	back.answer(back.next("INVITE "), 486)
	handler.expect("ended: the peer answered INVITE with 486")
}

func TestInvitationIsGivenUpWhenItsDeviceStaysAway(t *testing.T) {
	c := newCallServer(t, quickTimers)
	p, handler := c.tcp("127.0.0.5", ana), newRecordingHandler(t)
	c.Invite(Invitation{From: "sip:psi@mc.example", To: c.endpointOn(p)}, handler)
	p.next("INVITE ")
	p.conn.Close()
	handler.expect("ended: INVITE failed: connecting")
}

func TestOnlyAnInviteGets408(t *testing.T) {
	timedOut := func(*Request) error { return Refuse(408, "nobody answered") }
	r := newTestServerWith(t, func(s *Server) {
		s.Handle("MESSAGE", timedOut)
		s.HandleInvite(timedOut)
	}, func(c *Config) { c.t1 = time.Minute })
	p := r.udp(trustedHost, ana)
	p.do(504, "MESSAGE")
	want(t, p.do(100, "INVITE", "Timestamp: 54.2"), "Timestamp", "54.2")
	if m := p.next("SIP/2.0 "); !strings.HasPrefix(m.first, "SIP/2.0 408") {
		t.Errorf("the INVITE got %q", m.first)
	}
}
