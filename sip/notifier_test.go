package sip

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"mcxd/internal/store"
)

func TestSubscriptionFromStartToEnd(t *testing.T) {
	r := newTestServer(t)
	for i, p := range r.both(trustedHost, ana) {
		text := strconv.Itoa(i)
		p.publish("before")
		granted := p.do(200, "SUBSCRIBE", "Event: board", "Expires: 4294967295")
		want(t, granted, "Expires", "2147483")
		dialog := "To: " + granted.Get("To")
		first := p.notified("before")
		want(t, first, "Subscription-State", "active;expires=214748")
		want(t, first, "From", granted.Get("To"))
		p.publish(text) // its 200 comes before the NOTIFY
		second := p.notified(text)
		p.do(200, "SUBSCRIBE", "Event: board", dialog, "Expires: 60", unasserted)
		third := p.notified(text)
		want(t, third, "Subscription-State", "active;expires=")
		p.do(500, "SUBSCRIBE", "Event: board", dialog, "CSeq: 1 SUBSCRIBE")
		p.do(481, "SUBSCRIBE", "Event: board", dialog, "Call-ID: another")
		p.do(481, "SUBSCRIBE", "Event: board", dialog, "From: <"+ana+">;tag=2")
		p.do(200, "SUBSCRIBE", "Event: board", dialog, "Expires: 0")
		last := p.notified(text)
		want(t, last, "Subscription-State", "terminated;reason=timeout")
		p.do(481, "SUBSCRIBE", "Event: board", dialog)
		if got := []int{first.cseq(), second.cseq(), third.cseq(), last.cseq()}; !slices.Equal(got, []int{1, 2, 3, 4}) {
			t.Errorf("CSeqs %v", got)
		}
	}
}

func TestFetchAndExpiry(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	p.subscribe("Expires: 0")
	want(t, p.notified("empty"), "Subscription-State", "terminated;reason=timeout")
	p.subscribe("Expires: 1")
	want(t, p.notified("empty"), "Subscription-State", "active;expires=1")
	want(t, p.notified("empty"), "Subscription-State", "terminated;reason=timeout")
}

func TestOnlyTheSubscriberMayUseItsDialog(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(untrustedHost, ana)
	p.register("ana-secret")
	dialog := []string{"Event: board", p.subscribe(), "Call-ID: call-" + p.local(), "CSeq: 50 SUBSCRIBE"}
	p.notified("empty")
	r.udp(untrustedHost, ana).do(401, "SUBSCRIBE", dialog...)
	r.udp(trustedHost, ben).do(403, "SUBSCRIBE", dialog...)
	moved := r.udp(untrustedHost, ana)
	moved.do(200, "SUBSCRIBE", append(dialog, "Token: for "+ana)...)
	moved.notified("empty") // a target refresh
}

func TestChangesMergeBehindAnUnansweredNotify(t *testing.T) {
	r := newTestServer(t)
	slow, quick := r.tcp(trustedHost, ana), r.tcp(trustedHost, ben)
	slow.subscribe()
	held := slow.next("NOTIFY")
	quick.subscribe()
	quick.notified("empty")
	for _, text := range []string{"a", "b", "c"} {
		quick.publish(text)
		quick.notified(text)
	}
	slow.answer(held, 200)
	slow.notified("c")
}

func TestNotifyIsRetransmittedUntilTimerF(t *testing.T) {
	r := newTestServer(t, quickTimers)
	p := r.udp(trustedHost, ana)
	dialog := p.subscribe()
	branch := p.next("NOTIFY").Get("Via")
	eventually(t, "the end of the subscription", func() bool {
		return strings.Contains(r.log.String(), "did not answer")
	})
	eventually(t, "its removal", func() bool { return r.dialogCount() == 0 })
	p.write(p.request("SUBSCRIBE", "Event: board", dialog))
	copies := 0
	for m := p.next(""); !strings.HasPrefix(m.first, "SIP/2.0 481"); m = p.next("") {
		if copies++; m.Get("Via") != branch {
			t.Fatalf("not a retransmission: %v", m)
		}
	}
	// After 1, 3, 7 and then every 8 T1, until 64 T1. A busy machine fits in fewer.
	if copies < 3 || copies > 10 {
		t.Errorf("%d retransmissions", copies)
	}
}

func (r *testServer) dialogCount() int {
	r.notifier.mu.Lock()
	defer r.notifier.mu.Unlock()
	return len(r.notifier.dialogs)
}

func TestAnswersToNotify(t *testing.T) {
	r := newTestServer(t)
	p := r.tcp(trustedHost, ana)
	dialog := p.subscribe()
	p.answer(p.next("NOTIFY"), 500)
	again := p.next("NOTIFY")
	p.answer(again, 100)
	p.answer(again, 481)
	eventually(t, "the end of the subscription", func() bool { return r.dialogCount() == 0 })
	p.do(481, "SUBSCRIBE", "Event: board", dialog)
}

func TestWatcherEndsItsSubscription(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	for text, state := range map[string]string{
		"closed": "terminated;reason=rejected", "panic": "terminated;reason=probation",
	} {
		p.publish("open")
		dialog := p.subscribe()
		p.notified("open")
		p.publish(text)
		want(t, p.notified(""), "Subscription-State", state)
		p.do(481, "SUBSCRIBE", "Event: board", dialog)
	}
}

func TestRouteSets(t *testing.T) {
	r := newTestServer(t)
	p, proxy := r.udp(trustedHost, ana), r.udp("127.0.0.3", ana)
	routes := `"P" <sip:` + proxy.local() + `;lr;ftag=1>;x="a b", <sip:second.invalid;lr>`
	want(t, p.do(200, "SUBSCRIBE", "Event: board", "Record-Route: "+routes), "Record-Route", routes)
	notify := proxy.notified("empty")
	want(t, notify, "Route", routes)
	if notify.first != "NOTIFY sip:device@"+p.local()+" SIP/2.0" {
		t.Errorf("loose routing: %s", notify.first)
	}
	p.subscribe("Record-Route: <sip:" + proxy.local() + ">")
	want(t, proxy.next("NOTIFY sip:"+proxy.local()+" "), "Route", "<sip:device@"+p.local()+">")
}

func TestUntrustedPeerCannotAimNotifyAtAnotherHost(t *testing.T) {
	r := newTestServer(t)
	p, victim := r.udp(untrustedHost, ana), r.udp("127.0.0.3", ana)
	p.register("ana-secret")
	for _, header := range []string{
		"Contact: <sip:" + victim.local() + ">", "Record-Route: <sip:" + victim.local() + ";lr>",
	} {
		p.subscribe(header)
		p.notified("empty")
	}
	samehost := r.udp(untrustedHost, ana)
	p.subscribe("Contact: <sip:" + samehost.local() + ">")
	samehost.notified("empty")
}

func TestClientBehindNATIsNotifiedAtItsSource(t *testing.T) {
	r := newTestServer(t)
	p, private := r.udp(trustedHost, ana), r.udp("127.0.0.3", ana)
	p.subscribe("Via: SIP/2.0/UDP "+private.local()+";rport;branch=z9hG4bKn", "Contact: <sip:"+private.local()+">")
	p.notified("empty")
}

func TestLargeNotifyPrefersTCPAndFallsBack(t *testing.T) {
	r := newTestServer(t)
	large := strings.Repeat("x", 60000)
	publisher, dual, plain := r.tcp(trustedHost, ben), r.udp(trustedHost, ana), r.udp("127.0.0.4", ana)
	plain.listener.Close()
	plain.register("ana-secret")
	publisher.publish(large)
	dual.subscribe()
	connection := r.accept(dual)
	want(t, connection.notified(large), "Via", "SIP/2.0/TCP")
	plain.subscribe()
	want(t, plain.notified(large), "Via", "SIP/2.0/UDP")

	publisher.publish(large + large)
	connection.notified(large + large)
	want(t, plain.notified(""), "Warning", "subscribe over TCP")
}

func TestNotifyReconnectsToTheContact(t *testing.T) {
	r := newTestServer(t)
	home, p := r.udp(untrustedHost, ana), r.tcp(untrustedHost, ana)
	p.subscribe("Contact: <sip:"+home.local()+";transport=tcp>", "Token: for "+ana)
	p.notified("empty")
	p.conn.Close()
	r.udp(trustedHost, ben).publish("again")
	r.accept(home).notified("again")
}

func TestNotifyFollowsANewRegistration(t *testing.T) {
	r := newTestServer(t)
	unreachable := r.udp("127.0.0.5", ana)
	unreachable.listener.Close()
	contact := "Contact: <sip:" + unreachable.local() + ";transport=tcp>"
	p := r.tcp("127.0.0.5", ana)
	p.register("ana-secret", contact)
	p.subscribe(contact)
	p.notified("empty")
	p.conn.Close()
	r.udp(trustedHost, ben).publish("missed")
	back := r.tcp("127.0.0.5", ana)
	back.register("ana-secret", contact)
	back.notified("missed")
}

func TestCSeqRisesAcrossBlocksAndRestarts(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	dialog := p.subscribe()
	last := p.notified("empty").cseq()
	rises := func(m *wireMessage) {
		t.Helper()
		if m.cseq() <= last {
			t.Fatalf("CSeq %d after %d", m.cseq(), last)
		}
		last = m.cseq()
	}
	for _, changes := range []int{cseqBlock + 5, 1, 1} {
		text := ""
		for i := range changes {
			text = strconv.Itoa(last + i)
			p.publish(text)
			rises(p.notified(text))
		}
		r.restart()
		rises(p.notified(text))
	}
	p.do(200, "SUBSCRIBE", "Event: board", dialog, unasserted)
}

func TestCSeqRisesAcrossARestoreWithAnotherOwner(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	p.subscribe()
	p.notified("empty")
	r.restart()
	last := p.notified("empty").cseq()
	table := r.notifier.table
	err := r.store.Update(func(tx *store.Tx) error {
		for key, sub := range maps.Collect(table.All(tx)) {
			older := *sub
			older.CSeqLimit, older.Owner = cseqBlock, "gone"
			table.Put(tx, key, &older)
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if next := p.notified("empty").cseq(); next <= last {
		t.Fatalf("CSeq %d after %d", next, last)
	}
}

func TestSubscriptionLimit(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.MaxSubscriptions = 2 })
	p, gone := r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	for _, subscriber := range []*testClient{p, gone} {
		subscriber.subscribe()
		subscriber.notified("empty")
	}
	want(t, p.do(403, "SUBSCRIBE", "Event: board"), "Warning", "2 subscriptions")
	r.udp(trustedHost, ben).subscribe()
	gone.conn.Close()
	eventually(t, "room for another", func() bool {
		p.write(p.request("SUBSCRIBE", "Event: board"))
		return strings.Contains(p.next("SIP/2.0").first, "200")
	})
}

func TestEveryDisconnectedSubscriptionIsEvicted(t *testing.T) {
	const limit = 40
	r := newTestServer(t, func(c *Config) { c.MaxSubscriptions = limit })
	for range 2 {
		p := r.tcp(trustedHost, ana)
		for i := range limit {
			eventually(t, "room for another", func() bool {
				p.write(p.request("SUBSCRIBE", "Event: board", fmt.Sprint("Call-ID: ", p.local(), i)))
				return strings.Contains(p.next("SIP/2.0").first, "200")
			})
			p.notified("empty")
		}
		p.conn.Close()
	}
}

func TestRefreshFromANewAddressDoesNotWaitForTheOld(t *testing.T) {
	r := newTestServer(t)
	old, moved := r.udp(trustedHost, ana), r.udp(trustedHost, ana)
	dialog := old.subscribe()
	old.next("NOTIFY")
	moved.do(200, "SUBSCRIBE", "Event: board", dialog, "Call-ID: call-"+old.local(), "CSeq: 2 SUBSCRIBE")
	moved.notified("empty")
}
