package sip

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/transport"
)

// blockedServer is a server whose MESSAGE handlers wait, as behind a slow disk. Its T1 is
// so long that no period ends unless the test ends it.
type blockedServer struct {
	*testServer
	release func()
	senders int
}

func newBlockedServer(t *testing.T) *blockedServer {
	released := make(chan struct{})
	j := &blockedServer{release: sync.OnceFunc(func() { close(released) })}
	j.testServer = newTestServerWith(t, func(s *Server) {
		s.Handle("MESSAGE", func(r *Request) error {
			<-released
			r.Respond(Response{Status: 200})
			return nil
		})
	}, func(c *Config) {
		c.t1, c.MaxQueueDelay = time.Hour, time.Nanosecond
		c.Emergency = func(body string) bool { return body == "help" }
	})
	t.Cleanup(j.release)
	eventually(t, "the first period", func() bool {
		j.scheduler.mu.Lock()
		defer j.scheduler.mu.Unlock()
		return j.scheduler.period > 0
	})
	return j
}

// queueRequests queues one blocked MESSAGE for each of count senders, on one connection.
func (j *blockedServer) queueRequests(host string, count int, lines ...string) *testClient {
	j.t.Helper()
	p, before := j.tcp(host, ana), j.Counts().Waiting
	var stream strings.Builder
	for range count {
		j.senders++
		from := fmt.Sprintf("From: <sip:u%d@mc.example>;tag=1", j.senders)
		stream.WriteString(p.request("MESSAGE", append(lines, from)...))
	}
	p.write(stream.String())
	eventually(j.t, "all are queued", func() bool { return j.Counts().Waiting == before+count })
	return p
}

const overloadCount = ordinaryWindow + minCapacity

func TestOverloadRefusesOnlyNewOrdinaryWorkAndRecovers(t *testing.T) {
	j := newBlockedServer(t)
	watcher, early := j.udp(trustedHost, ana), j.udp(trustedHost, ben)
	watcher.subscribe()
	unanswered := watcher.next("NOTIFY ")
	taken := early.request("INFO")
	early.write(taken)
	first := early.next("SIP/2.0 200")
	eventually(t, "empty queues", func() bool { return j.Counts().Waiting == 0 })
	waiting := j.queueRequests(trustedHost, overloadCount)
	j.SetNormalPriorities([]string{"mcpttp.0"})

	for _, p := range j.both(trustedHost, ben) {
		refusal := p.do(503, "PUBLISH", "Event: board", "c: text/plain", "", "refused")
		want(t, refusal, "Retry-After", "2")
		want(t, refusal, "To", ";tag=")
		want(t, refusal, "Via", "branch=z9hG4bK1")
		p.do(200, "OPTIONS", "Resource-Priority: mcpttp.15")
		p.do(503, "OPTIONS", "Resource-Priority: MCPTTP.0")
		p.do(200, "OPTIONS", "Resource-Priority: mcpttp.0\r\nResource-Priority: ets.0")
		p.do(200, "OPTIONS", "c: text/plain", "", "help")
		p.do(481, "CANCEL")
	}
	early.write(taken)
	want(t, early.next("SIP/2.0 200"), "To", first.Get("To"))
	watcher.answer(unanswered, 200)
	early.publish("urgent", "Resource-Priority: mcpttp.15")
	watcher.notified("urgent")

	shed := early.request("PUBLISH", "Event: board", "c: text/plain", "", "later")
	early.write(shed)
	tag := early.next("SIP/2.0 503").Get("To")
	early.write(shed)
	want(t, early.next("SIP/2.0 503"), "To", tag)

	j.release()
	for range overloadCount {
		waiting.next("SIP/2.0 200")
	}
	early.write(shed) // nothing was kept of it
	early.next("SIP/2.0 200")
	watcher.notified("later")
}

func TestUntrustedSenderCannotUseUpTheEmergencyBudget(t *testing.T) {
	j := newBlockedServer(t)
	j.queueRequests(trustedHost, overloadCount)
	const claim = "Resource-Priority: mcpttp.15"
	j.queueRequests(trustedHost, prioritisedWindow, claim)
	untrusted := j.queueRequests(untrustedHost, maxPrioritisedPerAddress, claim)
	untrusted.do(503, "OPTIONS", claim)
	j.udp(untrustedHost, ana).do(503, "OPTIONS", claim)

	other := j.udp("127.0.0.3", ben)
	other.write(other.request("OPTIONS", claim))
	j.release()
	other.next("SIP/2.0 200")
}

func TestEmergencyTakesItsSendersEarlierRequestsAlong(t *testing.T) {
	j := newBlockedServer(t)
	j.queueRequests(trustedHost, ordinaryWindow)
	p := j.tcp(trustedHost, ben)
	p.write(p.request("INFO", "Subject: first") + p.request("INFO", "Subject: second", "Resource-Priority: mcpttp.15"))
	p.next("SIP/2.0 200")
	p.next("SIP/2.0 200")
	if history := j.testApp.history(); history != "INFO first; INFO second" {
		t.Errorf("served: %s", history)
	}
}

func TestStuckRequestsLeaveTheWindow(t *testing.T) {
	j := newBlockedServer(t)
	j.queueRequests(trustedHost, ordinaryWindow)
	p := j.tcp(trustedHost, ben)
	p.write(p.request("OPTIONS"))
	eventually(t, "it waits", func() bool { return j.Counts().Waiting == ordinaryWindow+1 })
	j.scheduler.tick(time.Now())
	p.next("SIP/2.0 200")
}

func TestNewRequestsWaitWhileNotifiesAreBehind(t *testing.T) {
	j := newBlockedServer(t)
	j.notifier.behind.Store(true)
	j.queueRequests(trustedHost, notifyBacklogWindow+minCapacity).do(503, "OPTIONS")
}

func (p *testClient) expectClosed() {
	p.t.Helper()
	_ = p.conn.SetReadDeadline(time.Now().Add(testTimeout))
	_, err := io.Copy(io.Discard, p.in)
	if failed, ok := errors.AsType[net.Error](err); ok && failed.Timeout() {
		p.t.Fatal("the connection stays open")
	}
}

func TestOneAddressCannotKeepOthersFromConnecting(t *testing.T) {
	const limit = 20
	r := newTestServer(t, func(c *Config) { c.MaxConnections = limit })
	var newest *testClient
	for range limit {
		newest = r.tcp(untrustedHost, ana)
		newest.do(200, "OPTIONS")
	}
	r.tcp(untrustedHost, ana).expectClosed()
	r.tcp("127.0.0.3", ben).do(200, "OPTIONS")
	newest.expectClosed()
}

func TestIdleConnectionIsClosed(t *testing.T) {
	p := newTestServer(t, func(c *Config) { c.IdleTimeout = 500 * time.Millisecond }).tcp(untrustedHost, ana)
	p.do(200, "OPTIONS")
	p.expectClosed()
}

func TestSlowPeersLoseTheirBuffersAndOthersAreServed(t *testing.T) {
	r := newTestServer(t, quickTimers, func(c *Config) { c.maxBuffered = 100 << 10 })
	quiet, slow, notReading := r.tcp(trustedHost, ben), r.tcp(untrustedHost, ana), r.tcp(untrustedHost, ana)
	quiet.do(200, "OPTIONS")
	unfinished := slow.request("INFO", "c: text/plain", "", strings.Repeat("x", 400<<10))
	slow.write(unfinished[:len(unfinished)-1])
	slow.expectClosed()

	_ = notReading.conn.SetWriteDeadline(time.Now().Add(testTimeout))
	echoed := "Via: SIP/2.0/TCP " + notReading.local() + ";branch=" + strings.Repeat("x", 30<<10)
	for range 300 { // more than the sockets hold, and less than one connection's own limit
		_, _ = io.WriteString(notReading.conn, notReading.request("OPTIONS", echoed))
	}
	eventually(t, "only the quiet connection is left", func() bool { return r.Counts().Connections == 1 })
	quiet.do(200, "OPTIONS")
}

// retransmissionTimes returns the times, in T1, at which a request that nobody answers is sent
// again, and at which it fails.
func retransmissionTimes(t *clientTransaction, meanwhile func(*clientTransactions)) (times []int, failed int) {
	var c clientTransactions
	c.init(time.Second)
	start, tick := time.Now(), 0
	t.done = func(*sipmsg.Message, error) { failed = tick / ticksInT1 }
	c.add(t, []byte("request"), start)
	meanwhile(&c)
	for ; tick < 100*ticksInT1; tick++ {
		now := start.Add(time.Duration(tick)*time.Second/ticksInT1 + time.Millisecond)
		c.tick(now, func(transport.Flow, []byte) error {
			times = append(times, tick/ticksInT1)
			return nil
		})
	}
	return times, failed
}

func TestClientTimersFollowRFC3261(t *testing.T) {
	nothing := func(*clientTransactions) {}
	provisional := func(c *clientTransactions) { c.onProvisional(clientTransactionKey{}, time.Hour) }
	for name, c := range map[string]struct {
		transaction clientTransaction
		meanwhile   func(*clientTransactions)
		want        string
	}{
		"timers E and F":      {clientTransaction{}, nothing, "[1 3 7 15 23 31 39 47 55 63] 64"},
		"T2 after a 1xx":      {clientTransaction{}, provisional, "[1 9 17 25 33 41 49 57] 64"},
		"timers A and B":      {clientTransaction{invite: true}, nothing, "[1 3 7 15 31 63] 64"},
		"an INVITE that rang": {clientTransaction{invite: true, proceeding: func() {}}, provisional, "[] 0"},
		"on a connection":     {clientTransaction{flow: transport.Flow{Protocol: transport.TCP}}, nothing, "[] 64"},
		"answered": {
			clientTransaction{}, func(c *clientTransactions) { c.end(clientTransactionKey{}, nil, nil) }, "[] 0",
		},
	} {
		if got := fmt.Sprint(retransmissionTimes(&c.transaction, c.meanwhile)); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func TestSilentWatchersDisplaceOnlyEachOther(t *testing.T) {
	var c clientTransactions
	c.init(time.Second)
	data, outcomes := make([]byte, maxRetransmitBytes/8), ""
	send := func(name string) {
		c.add(&clientTransaction{key: clientTransactionKey{branch: name}, done: func(_ *sipmsg.Message, err error) {
			outcomes += fmt.Sprintf("%s:%t ", name, err == nil)
		}}, data, time.Now())
	}
	for i := range 9 {
		send(fmt.Sprint("silent", i))
	}
	send("healthy")
	c.end(clientTransactionKey{branch: "healthy"}, &sipmsg.Message{Status: 200}, nil)
	if c.dropAll(); outcomes != "silent0:false silent1:false healthy:true " || c.bytes != 0 {
		t.Errorf("outcomes: %s, with %d bytes left", outcomes, c.bytes)
	}
}

func TestRetransmissionGetsTheSameBytes(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	for _, request := range []string{
		p.request("PUBLISH", "Via: SIP/2.0/UDP a.invalid;rport;branch=z9hG4bKa, SIP/2.0/TCP b.invalid",
			"Event: board", "c: text/plain", "", "x"),
		p.request("INFO", "To: <sip:psi@mc.example>;tag=theirs"),
		p.request("INFO", "To:"),
	} {
		var answers [2]string
		for i := range answers {
			p.write(request)
			answers[i] = fmt.Sprint(*p.next("SIP/2.0 "))
		}
		if answers[0] != answers[1] {
			t.Errorf("first %s\nthen  %s", answers[0], answers[1])
		}
	}
}

func TestResponseIsCachedForTimerJ(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, r := newServerTransactions(500*time.Millisecond), &Request{msg: &sipmsg.Message{Method: "PUBLISH"}}
		a.begin(r)
		a.cacheResponse(r, "tag", []byte("SIP/2.0 200 OK\r\n\r\n"), nil)
		span, _ := a.spans.Get(r.key)
		for _, step := range []struct {
			wait time.Duration
			kept bool
		}{{32*time.Second - time.Millisecond, true}, {time.Millisecond, false}} {
			time.Sleep(step.wait)
			if a.sweep(); a.has(r.key) != step.kept || (a.responses.Get(span) != nil) != step.kept {
				t.Errorf("after %v more, the answer's being kept is not %t", step.wait, step.kept)
			}
		}
	})
}

func TestSubscriptionCountsUntilItsLastNotifyIsAnswered(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.MaxSubscriptions, c.t1 = 2, time.Hour })
	p := r.udp(trustedHost, ana)
	var last *wireMessage
	for range 2 {
		p.subscribe("Expires: 0")
		last = p.next("NOTIFY ")
	}
	p.do(403, "SUBSCRIBE", "Event: board", "Expires: 0")
	p.answer(last, 200)
	p.subscribe()
	p.next("NOTIFY ")
	p.do(403, "SUBSCRIBE", "Event: board")
}

func TestRacingSubscriptionsKeepTheLimit(t *testing.T) {
	r := newTestServer(t)
	p := r.tcp(trustedHost, ana)
	var stream strings.Builder
	for i := range 40 { // each From has a sender queue of its own
		stream.WriteString(p.request("SUBSCRIBE", "Event: board", fmt.Sprintf("From: <sip:u%d@mc.example>;tag=1", i)))
	}
	p.write(stream.String())
	seen := map[string]int{}
	for seen["SIP/2.0 200"]+seen["SIP/2.0 403"] < 40 {
		seen[p.next("").first[:11]]++
	}
	if got := seen["SIP/2.0 200"]; got != r.config.MaxSubscriptions {
		t.Errorf("%d were accepted", got)
	}
	eventually(t, "the counts", func() bool {
		c := r.Counts()
		return c.Subscriptions == 16 && c.Backlog == 16 && c.Connections == 1
	})
}
