package sip

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/sipstack/transport"
)

var (
	fitsDatagram = strings.Repeat("x", 20<<10)
	overDatagram = strings.Repeat("x", 70<<10)
)

// through returns the headers of a request that the proxy relays, and whose dialog it stays in.
func through(proxy *testClient, params string) []string {
	return []string{
		"Via: SIP/2.0/UDP " + proxy.local() + ";rport;branch=z9hG4bK" + randomToken() + ", SIP/2.0/UDP ue.invalid",
		"Record-Route: <sip:" + proxy.local() + ";lr" + params + ">",
	}
}

// endpointOn returns an endpoint that is reached over the client's connection.
func (r *testServer) endpointOn(p *testClient) Endpoint {
	r.t.Helper()
	p.do(200, "OPTIONS") // the server has accepted the connection
	path := &transport.Path{
		Flow: transport.Flow{Protocol: transport.TCP}, Target: "sip:device@" + p.local(), Configured: true,
	}
	to, ok := r.transport.Ready(path, transport.Attempt{})
	if !ok {
		r.t.Fatal("the server has no such connection")
	}
	return Endpoint{Identity: Identity{URI: ana}, Path: &transport.Path{Flow: to.Flow, Target: path.Target}}
}

// message sends a MESSAGE, and returns a function that waits for its status or its error.
func (r *testServer) message(to Endpoint, text string) func() (int, error) {
	type result struct {
		status int
		err    error
	}
	done := make(chan result, 1)
	r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{to}, Parts: []Part{{Type: "text/plain", Body: text}}},
		func(response Response, err error) { done <- result{response.Status, err} })
	return func() (int, error) {
		select {
		case got := <-done:
			return got.status, got.err
		case <-time.After(testTimeout):
			return 0, errors.New("the test has had no result")
		}
	}
}

// closeOn accepts that many connections in turn, and closes each when it has a NOTIFY.
func (r *testServer) closeOn(proxy *testClient, connections int) {
	r.t.Helper()
	for range connections {
		connection := r.accept(proxy)
		connection.next("NOTIFY ")
		connection.conn.Close()
	}
}

func TestLargeNotifyStaysOffTheProxysConnection(t *testing.T) {
	r := newTestServer(t)
	publisher, proxy, shared := r.tcp(trustedHost, ben), r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	shared.subscribe(through(proxy, ";transport=tcp")...)
	shared.notified("empty")

	publisher.publish(fitsDatagram)
	r.closeOn(proxy, 2)
	want(t, proxy.notified(fitsDatagram), "Via", "SIP/2.0/UDP")
	publisher.publish(fitsDatagram + "again")
	proxy.notified(fitsDatagram + "again")

	publisher.publish(overDatagram)
	r.closeOn(proxy, 2)
	last := shared.notified("")
	want(t, last, "Subscription-State", "terminated;reason=probation")
	want(t, last, "Warning", "closes the connection")
}

func TestLargeNotifyIsNotBlamedForAnotherClosure(t *testing.T) {
	r := newTestServer(t)
	proxy := r.udp(trustedHost, ana)
	r.tcp(trustedHost, ben).publish(overDatagram)
	proxy.subscribe(through(proxy, "")...)
	r.closeOn(proxy, 1)
	exclusive := r.accept(proxy)
	want(t, exclusive.notified(overDatagram), "Subscription-State", "active")
	exclusive.expectClosed()
}

func TestWatcherLearnsThatItsProxyHasNoUDP(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.t1 = 100 * time.Millisecond })
	proxy, shared := r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	r.tcp(trustedHost, ben).publish(fitsDatagram)
	shared.subscribe(through(proxy, ";transport=tcp")...)
	r.closeOn(proxy, 2)
	want(t, shared.notified(""), "Warning", "may be too large")
}

func TestLargeNotifyUsesTheOnlyConnectionOfAProxyThatDoesNotListen(t *testing.T) {
	r := newTestServer(t)
	proxy, shared := r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	proxy.listener.Close()
	r.tcp(trustedHost, ben).publish(fitsDatagram)
	shared.subscribe(through(proxy, ";transport=tcp")...)
	shared.next("NOTIFY ")
	shared.conn.Close()
	proxy.notified(fitsDatagram)
}

func TestClientThatClosesOnItsStateIsToldTheCause(t *testing.T) {
	r := newTestServer(t)
	unreachable := r.udp("127.0.0.5", ana)
	unreachable.listener.Close()
	contact := "Contact: <sip:" + unreachable.local() + ";transport=tcp>"
	r.tcp(trustedHost, ben).publish(fitsDatagram)
	p := r.tcp("127.0.0.5", ana)
	p.register("ana-secret", contact)
	p.subscribe(contact)
	for range maxClosures {
		p.next("NOTIFY ")
		p.conn.Close()
		eventually(t, "the server has seen the closure", func() bool { return r.Counts().Backlog == 0 })
		p = r.tcp("127.0.0.5", ana)
		p.register("ana-secret", contact)
	}
	want(t, p.notified(""), "Warning", "closes the connection")
}

func TestNotifyThatIsRefusedForItsSizeIsNotRepeated(t *testing.T) {
	r := newTestServer(t)
	for _, lifetime := range []string{"60", "0"} {
		for _, status := range []int{413, 513} {
			p := r.tcp(trustedHost, ana)
			p.subscribe("Expires: " + lifetime)
			p.answer(p.next("NOTIFY "), status)
			last := p.notified("")
			want(t, last, "Subscription-State", "terminated")
			want(t, last, "Warning", fmt.Sprint("answered ", status))
		}
	}
}

func TestNotifiesWaitForAReaderAndAMessageOvertakesThem(t *testing.T) {
	const watchers, size = 40, 2 << 20
	r := newTestServer(t, func(c *Config) { c.MaxSubscriptions, c.MaxMessageSize = watchers, 2*size })
	p := r.tcp(trustedHost, ana)
	if err := p.conn.(*net.TCPConn).SetReadBuffer(256 << 10); err != nil {
		t.Fatal(err)
	}
	device := r.endpointOn(p)
	for i := range watchers {
		p.subscribe(fmt.Sprint("Call-ID: ", i))
		p.notified("empty")
	}
	eventually(t, "all are idle", func() bool { return r.Counts().Backlog == 0 })
	state := strings.Repeat("x", size)
	r.tcp(trustedHost, ben).publish(state)
	eventually(t, "nearly all wait for their turn", func() bool {
		r.notifier.mu.Lock()
		defer r.notifier.mu.Unlock()
		waiting := 0
		for _, d := range r.notifier.dialogs {
			if d.awaited == device.Path.Flow {
				waiting++
			}
		}
		return waiting >= watchers-3
	})
	result := r.message(device, "urgent")
	var bodies []string
	for range watchers + 1 {
		m := p.next("")
		if p.answer(m, 200); m.body == state {
			m.body = "state"
		}
		bodies = append(bodies, m.body)
	}
	at := slices.Index(bodies, "urgent")
	if status, err := result(); status != 200 || at > 3 {
		t.Fatalf("the MESSAGE came after %d NOTIFYs, and got %d, %v", at, status, err)
	}
	if rest := slices.Compact(slices.Delete(bodies, at, at+1)); !slices.Equal(rest, []string{"state"}) {
		t.Errorf("the NOTIFYs have %.20q", rest)
	}
}

func TestBurstOfMessagesDoesNotCloseTheConnection(t *testing.T) {
	r := newTestServer(t)
	p := r.tcp(trustedHost, ana)
	device, text := r.endpointOn(p), strings.Repeat("x", 8<<10)
	results := make([]func() (int, error), 6000) // about 50 MiB
	for i := range results {
		results[i] = r.message(device, text)
	}
	for range results {
		p.answer(p.next("MESSAGE "), 200)
	}
	for _, result := range results {
		if status, err := result(); status != 200 {
			t.Fatalf("got %d, %v", status, err)
		}
	}
}

func TestRequestsFailAtOnceWhenTheirConnectionCloses(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.t1 = time.Hour })
	p := r.tcp(trustedHost, ana)
	device := r.endpointOn(p)
	results := []func() (int, error){r.message(device, "read")}
	p.next("MESSAGE ")
	for range 1000 { // more than the sockets hold
		results = append(results, r.message(device, strings.Repeat("x", 8<<10)))
	}
	p.conn.Close()
	for _, result := range results {
		if _, err := result(); !errors.Is(err, transport.ErrGone) {
			t.Fatalf("got %v", err)
		}
	}
}
