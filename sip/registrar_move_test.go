package sip

import (
	"testing"

	"mcxd/internal/store"
)

func (p *testClient) contact(params string) string {
	return "Contact: <sip:device@" + p.local() + ">" + params
}

// The NOTIFY that the old flow leaves unanswered is sent again on the new one.
func TestSubscriptionsFollowADevice(t *testing.T) {
	const callID, private = "Call-ID: since-boot", "Contact: <sip:device@10.0.0.7:5060>"
	natted := func(branch string) string { return "Via: SIP/2.0/UDP 10.0.0.7:5060;rport;branch=z9hG4bK" + branch }
	for name, lines := range map[string]func(p, old *testClient) []string{
		"by its instance": func(p, _ *testClient) []string { return []string{p.contact(instanceX)} },
		"by its flow":     func(p, _ *testClient) []string { return []string{p.contact(instanceX + ";reg-id=1")} },
		"by its Call-ID": func(p, old *testClient) []string {
			if p != old {
				p.requests += 100
			}
			return []string{callID}
		},
		"by a removal": func(p, old *testClient) []string {
			if p == old {
				return nil
			}
			return []string{p.contact(", <sip:device@" + old.local() + ">;expires=0")}
		},
		"by its private Contact": func(p, _ *testClient) []string {
			p.requests++
			return []string{private, natted(p.local() + seconds(uint32(p.requests)))}
		},
	} {
		for _, protocol := range []string{"udp", "tcp"} {
			t.Run(name+" on "+protocol, func(t *testing.T) {
				r := newTestServer(t)
				dial := map[string]func(host, user string) *testClient{"udp": r.udp, "tcp": r.tcp}[protocol]
				old, moved, other := dial(trustedHost, ana), dial(trustedHost, ana), dial(trustedHost, ana)
				other.do(200, "REGISTER", other.contact(instanceY))
				other.subscribe()
				other.notified("empty")
				old.do(200, "REGISTER", lines(old, old)...)
				old.subscribe(lines(old, old)...)
				old.notified("empty")

				r.udp(trustedHost, ben).publish("one")
				other.notified("one")
				old.next("NOTIFY")
				moved.do(200, "REGISTER", lines(moved, old)...)
				moved.notified("one")
				r.udp(trustedHost, ben).publish("two")
				moved.notified("two")
				other.notified("two")
			})
		}
	}
}

func TestSubscriptionsStayOnAFlowUntilItEnds(t *testing.T) {
	for name, end := range map[string]func(*testServer, *testClient){
		"by a removal": func(_ *testServer, p *testClient) {
			p.do(200, "REGISTER", p.contact(instanceX+";reg-id=1;expires=0"))
		},
		"by expiry": func(r *testServer, p *testClient) {
			p.do(200, "REGISTER", p.contact(instanceX+";reg-id=1;expires=1"))
			eventually(r.t, "the expiry", func() bool { return r.Counts().Bindings == 1 })
		},
		"by closing": func(r *testServer, p *testClient) {
			p.conn.Close()
			eventually(r.t, "the close", func() bool { return r.Counts().Connections == 1 })
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestServer(t)
			first, second, publisher := r.tcp(trustedHost, ana), r.tcp(trustedHost, ana), r.udp(trustedHost, ben)
			first.do(200, "REGISTER", first.contact(instanceX+";reg-id=1"))
			first.subscribe()
			first.notified("empty")
			second.do(200, "REGISTER", second.contact(instanceX+";reg-id=2"))
			publisher.publish("one")
			first.notified("one")
			first.do(200, "REGISTER", first.contact(instanceX+";reg-id=1"))

			end(r, first)
			publisher.publish("two")
			second.notified("two")
			r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{{Identity: Identity{URI: ana}}}},
				func(Response, error) {})
			second.next("MESSAGE")
		})
	}
}

func TestASubscriptionBehindACoreGetsTheNewContact(t *testing.T) {
	r := newTestServer(t)
	core := r.udp(trustedHost, ana)
	core.thirdParty(enclosing("<sip:a@ue.invalid>" + instanceX)...)
	core.subscribe("Contact: <sip:a@ue.invalid>", "Record-Route: <sip:"+core.local()+";lr>")
	core.notified("empty")
	eventually(t, "the answer", func() bool { return r.Counts().Backlog == 0 })
	core.thirdParty(enclosing("<sip:a@ue.invalid>" + instanceX + ";expires=0, <sip:b@ue.invalid>" + instanceX)...)
	r.udp(trustedHost, ben).publish("one")
	if m := core.notified("one"); m.first != "NOTIFY sip:b@ue.invalid SIP/2.0" {
		t.Error(m.first)
	}
	r.wantHistory("+instance urn:x; +instance urn:x")
}

func TestARefusedRefreshUsesUpItsCSeq(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	dialog := p.subscribe()
	p.notified("empty")
	p.do(400, "SUBSCRIBE", dialog, "Event: board", "CSeq: 20 SUBSCRIBE", "Contact: <sip:a@h>, <sip:b@h>")
	p.do(500, "SUBSCRIBE", dialog, "Event: board", "CSeq: 19 SUBSCRIBE", "Contact: <sip:a@h>, <sip:b@h>")
	p.do(500, "SUBSCRIBE", dialog, "Event: board", "CSeq: 19 SUBSCRIBE", "Expires: 0")
	r.store.View(func(st store.Reader) {
		if r.notifier.table.Len(st) != 1 {
			t.Error("the subscription has ended")
		}
	})
	p.do(200, "SUBSCRIBE", dialog, "Event: board", "CSeq: 21 SUBSCRIBE")
	p.notified("empty")
}
