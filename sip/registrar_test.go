package sip

import (
	"strconv"
	"strings"
	"testing"
)

func (r *testServer) wantHistory(history string) {
	r.t.Helper()
	if got := r.testApp.history(); got != history {
		r.t.Errorf("the application saw\n%s\nwant\n%s", got, history)
	}
}

func TestRegistrar(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	const tags = `;+sip.instance="<urn:uuid:A>";reg-id=1;+g.3gpp.icsi-ref="a%3Ab,c;d"`
	first := p.do(200, "REGISTER", "Contact: <sip:a@127.0.0.1:9>"+tags+";expires=1700",
		"Supported: outbound, path", "Path: <sip:127.0.0.1:9;lr>")
	want(t, first, "Contact", "<sip:a@127.0.0.1:9>"+tags+";expires=1700")
	want(t, first, "Require", "outbound")
	want(t, first, "Path", "<sip:127.0.0.1:9;lr>")
	p.do(200, "REGISTER", "Contact: <sip:moved@127.0.0.1:9>"+tags, "Expires: 4294967295")
	all := p.do(200, "REGISTER", "Contact: sip:b@127.0.0.1, sip:c@127.0.0.1;expires=60")
	for _, contact := range []string{"<sip:b@127.0.0.1>;expires=3600", "<sip:c@127.0.0.1>;expires=60", "<sip:moved@"} {
		want(t, all, "Contact", contact)
	}
	p.do(500, "REGISTER", "CSeq: 1 REGISTER", "Contact: <sip:b@127.0.0.1>;expires=0")
	p.do(200, "REGISTER", "Contact: <sip:b@127.0.0.1>;expires=0")
	if left := p.do(200, "REGISTER", "Contact:").Values("Contact"); len(left) != 2 {
		t.Errorf("a query lists %q", left)
	}
	p.do(200, "REGISTER", "Contact: *", "Expires: 0")
	r.wantHistory("+instance urn:uuid:a; +instance urn:uuid:a; +contact sip:b@127.0.0.1; +contact sip:c@127.0.0.1; " +
		"-contact sip:b@127.0.0.1; -instance urn:uuid:a (last); -contact sip:c@127.0.0.1 (last)")
}

func TestRegistrationExpiresAlsoAcrossARestart(t *testing.T) {
	r := newTestServer(t)
	short, long := r.udp(untrustedHost, ana), r.udp(untrustedHost, ben)
	long.register("ben-secret")
	short.register("ana-secret", "Expires: 1")
	r.restart()
	eventually(t, "the expiry", func() bool { return strings.HasSuffix(r.testApp.history(), "(last)") })
	short.do(401, "INFO")
	long.do(200, "INFO")
}

func TestOldestBindingIsEvicted(t *testing.T) {
	r := newTestServer(t)
	p := r.tcp(trustedHost, ana)
	var last *wireMessage
	for i := range maxBindings + 1 {
		last = p.do(200, "REGISTER", "Contact: <sip:d"+strconv.Itoa(i)+"@127.0.0.1>")
	}
	n := len(last.Values("Contact"))
	if n != maxBindings || !strings.HasSuffix(r.testApp.history(), "-contact sip:d0@127.0.0.1") {
		t.Errorf("%d bindings after %s", n, r.testApp.history())
	}
}

func TestThirdPartyRegister(t *testing.T) {
	r := newTestServer(t)
	core := r.udp(trustedHost, ana)
	from := func(lines ...string) []string {
		return append([]string{"From: <sip:scscf.ims.example>;tag=1", unasserted}, lines...)
	}
	inner := func(device string) []string {
		return from("Expires: 720", "c: message/sip", "",
			"REGISTER sip:ims.example SIP/2.0", "Contact: <sip:"+device+"@127.0.0.9>",
			"c: text/plain", "l: 0", "", "hello")
	}
	r.udp(untrustedHost, ana).do(401, "REGISTER", inner("x")...)
	want(t, core.do(200, "REGISTER", inner("a")...), "Expires", "720")
	core.do(200, "REGISTER", inner("b")...)
	core.do(401, "INFO", unasserted) // the core's flow is not the user's

	r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{{Identity: Identity{URI: ana}}}},
		func(Response, error) {})
	message := core.next("MESSAGE " + ana)
	want(t, message, "Route", core.local()+";lr>")
	core.answer(message, 200)

	core.do(200, "REGISTER", from("c: message/sip", "", "SIP/2.0 200 OK", "Contact: <sip:c@127.0.0.9>", "", "")...)
	core.do(200, "REGISTER", from("Expires: 0")...)
	const a, b = "contact sip:a@127.0.0.9", "contact sip:b@127.0.0.9"
	r.wantHistory("+" + a + " hello; +" + b + " hello; +" + b + "; +" + a + "; -" + b + " (last); -" +
		a + " (last)")
}

func TestSendReportsTheBestResponseOfAllDevices(t *testing.T) {
	r := newTestServer(t, quickTimers)
	outcome := make(chan int, 1)
	send := func() {
		r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{{Identity: Identity{URI: ana}}}},
			func(response Response, _ error) { outcome <- response.Status })
	}
	if send(); <-outcome != 0 {
		t.Error("an unregistered user answered")
	}
	one, two := r.tcp(trustedHost, ana), r.tcp(trustedHost, ana)
	one.do(200, "REGISTER")
	two.do(200, "REGISTER")
	for _, c := range [][3]int{{486, 200, 200}, {500, 486, 486}, {603, 486, 603}} {
		send()
		one.answer(one.next("MESSAGE sip:device@"), c[0])
		two.answer(two.next("MESSAGE sip:device@"), c[1])
		if got := <-outcome; got != c[2] {
			t.Errorf("%d and %d gave %d, want %d", c[0], c[1], got, c[2])
		}
	}
}

func TestPublications(t *testing.T) {
	r := newTestServer(t)
	p, other := r.udp(trustedHost, ana), r.udp(trustedHost, ben)
	match := func(m *wireMessage) string { return "SIP-If-Match: " + m.Get("SIP-ETag") }
	first := p.publish("one", "Expires: 4294967295")
	want(t, first, "Expires", "4294967295")
	other.do(412, "PUBLISH", "Event: board", match(first))
	other.publish("two")
	r.restart()
	refreshed := p.do(200, "PUBLISH", "Event: board", match(first))
	p.do(412, "PUBLISH", "Event: board", match(first))
	removed := p.do(200, "PUBLISH", "Event: board", "Expires: 0", match(refreshed))
	p.do(412, "PUBLISH", "Event: board", match(removed))
	p.publish("three", match(removed), "Expires: 1")
	other.publish("four", "Expires: 1")
	p.subscribe()
	p.notified("four")
	p.notified("expired")
}

func TestSendReportsTheBestResponseAtItsTimeout(t *testing.T) {
	r := newTestServer(t, quickTimers)
	busy, silent := r.tcp(trustedHost, ana), r.tcp(trustedHost, ana)
	busy.do(200, "REGISTER")
	silent.do(200, "REGISTER")
	outcome := make(chan int, 2)
	r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{{Identity: Identity{URI: ana}}}},
		func(response Response, _ error) { outcome <- response.Status })
	busy.answer(busy.next("MESSAGE"), 486)
	if got := <-outcome; got != 486 {
		t.Errorf("got %d", got)
	}
}
