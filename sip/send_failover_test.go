package sip

import (
	"context"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"mcxd/internal/sipstack/transport"
)

// serveDNS makes the server ask a DNS server on loopback. Every SRV name has the targets in their order
// of priority, and every host is 127.0.0.1.
func (r *testServer) serveDNS(targets ...*testClient) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		r.t.Fatal(err)
	}
	var serving sync.WaitGroup
	r.t.Cleanup(func() { socket.Close(); serving.Wait() })
	serving.Go(func() {
		for buffer := make([]byte, 1500); ; {
			n, source, err := socket.ReadFrom(buffer)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buffer[:n]) != nil {
				return
			}
			m.Response, m.Authoritative, m.Additionals = true, true, nil
			header := dnsmessage.ResourceHeader{Name: m.Questions[0].Name, Class: dnsmessage.ClassINET}
			add := func(body dnsmessage.ResourceBody) {
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: body})
			}
			if m.Questions[0].Type == dnsmessage.TypeA {
				add(&dnsmessage.AResource{A: [4]byte{127, 0, 0, 1}})
			}
			for i := len(targets) - 1; i >= 0 && m.Questions[0].Type == dnsmessage.TypeSRV; i-- {
				add(&dnsmessage.SRVResource{
					Priority: uint16(i), Port: targets[i].addr().Port(), Target: dnsmessage.MustNewName("host.test."),
				})
			}
			answer, _ := m.Pack()
			_, _ = socket.WriteTo(answer, source)
		}
	})
	r.transport.Resolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", socket.LocalAddr().String())
	}}
}

// behindCore returns a device behind the name core.test, which has two SRV targets.
func (r *testServer) behindCore(params string) (device Endpoint, first, second *testClient) {
	first, second = r.udp(trustedHost, ana), r.udp(trustedHost, ana)
	r.serveDNS(first, second)
	return Endpoint{Identity: Identity{URI: ana}, Path: &transport.Path{
		Flow: transport.Flow{Remote: first.addr()}, Target: "sip:device@ue.invalid",
		Routes: []string{"<sip:core.test;lr" + params + ">"},
	}}, first, second
}

func wantStatus(t *testing.T, result func() (int, error), status int) {
	t.Helper()
	if got, err := result(); got != status {
		t.Fatalf("got %d, %v, want %d", got, err, status)
	}
}

func TestA503MovesOneRequestToTheNextSRVTarget(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.t1 = time.Minute })
	device, first, second := r.behindCore("")
	for _, status := range []int{200, 503} {
		result := r.message(device, "hello")
		refused := first.next("MESSAGE ")
		first.answer(refused, 503)
		again := second.next("MESSAGE ")
		if want(t, again, "Call-ID", refused.Get("Call-ID")); again.Get("Via") == refused.Get("Via") {
			t.Error("the second attempt has the branch of the first")
		}
		second.answer(again, status)
		wantStatus(t, result, status)
	}
	result := r.message(device, "hello")
	first.answer(first.next("MESSAGE "), 480)
	wantStatus(t, result, 480)
}

func TestSilentSRVTargetIsAvoided(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.t1 = 100 * time.Millisecond })
	device, first, second := r.behindCore("")
	for _, text := range []string{"one", "two"} {
		result := r.message(device, text)
		m := second.next("MESSAGE ")
		for m.body != text { // a retransmission
			m = second.next("MESSAGE ")
		}
		second.answer(m, 200)
		wantStatus(t, result, 200)
	}
	first.write(first.request("OPTIONS"))
	m, copies := first.next(""), 0
	for ; m.body == "one"; m = first.next("") {
		copies++
	}
	if copies == 0 || !strings.HasPrefix(m.first, "SIP/2.0 200") {
		t.Errorf("the first target got %d copies of the first request, and then %q", copies, m.first)
	}
}

func TestSRVTargetThatRefusesTheConnectionIsSkipped(t *testing.T) {
	r := newTestServer(t)
	device, first, second := r.behindCore(";transport=tcp")
	first.listener.Close()
	result := r.message(device, "hello")
	connection := r.accept(second)
	connection.answer(connection.next("MESSAGE "), 200)
	wantStatus(t, result, 200)
}

func TestRequestWithADeadlineFailsOverInTime(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.t1 = time.Minute })
	_, _, second := r.behindCore("")
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		_, err := r.exchange(ctx, &outgoingRequest{
			method: "OPTIONS", from: "<sip:psi@mc.example>;tag=1", to: "<sip:core.test>", callID: "probe", cseq: 1,
			path: &transport.Path{Target: "sip:core.test", Configured: true},
		})
		done <- err
	}()
	second.answer(second.next("OPTIONS "), 200)
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestInvitationFailsOverAndIsCancelledThere(t *testing.T) {
	c := newCallServer(t, func(c *Config) { c.t1 = time.Minute })
	device, first, second := c.behindCore("")
	session := c.Invite(Invitation{From: "sip:psi@mc.example", To: device}, newRecordingHandler(t))
	refused := first.next("INVITE ")
	first.answer(refused, 503)
	want(t, first.next("ACK "), "Via", refused.Get("Via"))
	invite := second.next("INVITE ")
	second.answer(invite, 180)
	session.End("never mind")
	want(t, second.next("CANCEL "), "Via", invite.Get("Via"))
	second.answer(invite, 487)
	want(t, second.next("ACK "), "Via", invite.Get("Via"))
}
