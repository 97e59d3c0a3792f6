package sip

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"
)

// recordingHandler is a SessionHandler that records its calls. It answers the offer "bad" with 488, and
// any other offer with "re " and that offer.
type recordingHandler struct {
	t *testing.T
	*Session
	invite *Request
	events chan string
}

func newRecordingHandler(t *testing.T) *recordingHandler {
	return &recordingHandler{t: t, events: make(chan string, 64)}
}

func (p *recordingHandler) Offer(SessionPeer) (string, error) { return "our offer", nil }

func (p *recordingHandler) Answered(sdp string, _ SessionPeer) error {
	if p.events <- "answered " + sdp; sdp == "bad" {
		return errors.New("a bad answer")
	}
	return nil
}

func (p *recordingHandler) Serve(r *Request) error {
	response := Response{Status: 200}
	switch offer, ok := r.Part(SDPType); {
	case offer == "bad":
		return Refuse(488, "a bad offer")
	case offer == "panic":
		panic("asked for")
	case ok:
		response.Parts = []Part{{Type: SDPType, Body: "re " + offer}}
	case r.Method() == "INVITE":
		response.Parts = []Part{{Type: SDPType, Body: "our offer"}}
	}
	r.Respond(response)
	return nil
}

func (p *recordingHandler) Ended(cause string) { p.events <- "ended: " + cause }

func (p *recordingHandler) expect(prefix string) {
	p.t.Helper()
	select {
	case event := <-p.events:
		if !strings.HasPrefix(event, prefix) {
			p.t.Fatalf("the handler got %q, want %q", event, prefix)
		}
	case <-time.After(testTimeout):
		p.t.Fatalf("the handler never got %q", prefix)
	}
}

// callServer answers each INVITE at once, unless its Subject is "wait".
type callServer struct {
	*testServer
	handlers chan *recordingHandler
}

func newCallServer(t *testing.T, adjust ...func(*Config)) *callServer {
	c := &callServer{handlers: make(chan *recordingHandler, 64)}
	c.testServer = newTestServerWith(t, func(s *Server) {
		s.HandleInvite(func(r *Request) error {
			p := newRecordingHandler(t)
			p.invite, p.Session = r, r.Session(Contact{User: "room", Params: ";isfocus"}, p)
			if c.handlers <- p; r.Header("Subject") == "wait" {
				return nil
			}
			return p.Serve(r)
		})
	}, adjust...)
	return c
}

func withSDP(sdp string, lines ...string) []string {
	return append(lines, "Content-Type: "+SDPType, "", sdp)
}

// sessionClient is the peer's side of a session.
type sessionClient struct {
	*testClient
	handler *recordingHandler
	dialog  []string // the headers that put a request in it
	seen    map[string]bool
}

// next skips retransmissions, of which short timers make any number.
func (l *sessionClient) next(prefix string) *wireMessage {
	l.t.Helper()
	for {
		m := l.testClient.next("")
		if key := m.first + m.Get("Via"); !l.seen[key] {
			if l.seen[key] = true; !strings.HasPrefix(m.first, prefix) {
				l.t.Fatalf("got %q %v, want %q", m.first, m.MIMEHeader, prefix)
			}
			return m
		}
	}
}

func (l *sessionClient) do(status int, method string, lines ...string) *wireMessage {
	l.t.Helper()
	l.write(l.request(method, append(l.dialog[:len(l.dialog):len(l.dialog)], lines...)...))
	m := l.next("SIP/2.0 ")
	if strings.HasPrefix(m.first, "SIP/2.0 100") {
		m = l.next("SIP/2.0 ")
	}
	if !strings.HasPrefix(m.first, fmt.Sprint("SIP/2.0 ", status)) {
		l.t.Fatalf("got %q %v, want %d", m.first, m.MIMEHeader, status)
	}
	return m
}

func (l *sessionClient) ack(response *wireMessage, lines ...string) {
	l.t.Helper()
	head := []string{fmt.Sprintf("CSeq: %d ACK", response.cseq())}
	for _, name := range []string{"From", "To", "Call-ID"} {
		head = append(head, name+": "+response.Get(name))
	}
	l.write(l.request("ACK", append(head, lines...)...))
}

// reinvite is a whole INVITE transaction.
func (l *sessionClient) reinvite(status int, lines ...string) *wireMessage {
	l.t.Helper()
	response := l.do(status, "INVITE", lines...)
	l.ack(response)
	return response
}

// expectNothingSent proves that nothing else has been sent. The session serves in order.
func (l *sessionClient) expectNothingSent() {
	l.t.Helper()
	l.do(200, "INFO")
	l.do(200, "INFO")
}

func (l *sessionClient) accept(m *wireMessage, sdp string, lines ...string) {
	l.t.Helper()
	l.answer(m, 200, withSDP(sdp, lines...)...)
}

func newSessionClient(p *testClient) *sessionClient {
	return &sessionClient{testClient: p, seen: map[string]bool{}}
}

// dial returns the 200, which is not yet acknowledged.
func (c *callServer) dial(p *testClient, lines ...string) (*sessionClient, *wireMessage) {
	c.t.Helper()
	l := newSessionClient(p)
	ok := l.do(200, "INVITE", lines...)
	l.handler, l.dialog = <-c.handlers, []string{"To: " + ok.Get("To"), "P-Asserted-Identity:"}
	return l, ok
}

func (c *callServer) call(p *testClient, lines ...string) *sessionClient {
	c.t.Helper()
	l, ok := c.dial(p, withSDP("hello", lines...)...)
	l.ack(ok)
	return l
}

func TestCallFromInviteToBye(t *testing.T) {
	c := newCallServer(t)
	for _, p := range c.both(trustedHost, ana) {
		p.write(p.request("INVITE", withSDP("hello")...))
		if trying := p.next("SIP/2.0 100"); strings.Contains(trying.Get("To"), "tag=") {
			t.Errorf("the 100 has a tag: %s", trying.Get("To"))
		}
		ok, l := p.next("SIP/2.0 200"), newSessionClient(p)
		l.handler, l.dialog = <-c.handlers, []string{"To: " + ok.Get("To"), "P-Asserted-Identity:"}
		l.seen[ok.first+ok.Get("Via")] = true
		want(t, ok, "Contact", "<sip:room@"+c.addr().String())
		want(t, ok, "Contact", ">;isfocus")
		want(t, ok, "Allow", "ACK, BYE, CANCEL, INFO, INVITE, NOTIFY, OPTIONS, PUBLISH, REGISTER, SUBSCRIBE, UPDATE")
		l.ack(ok)
		bodies := ok.body + ", " + l.reinvite(200, withSDP("hold")...).body + ", " +
			l.do(200, "UPDATE", withSDP("resume")...).body
		if bodies != "re hello, re hold, re resume" {
			t.Errorf("the answers are %s", bodies)
		}
		l.reinvite(488, withSDP("bad")...)
		l.do(500, "INFO", "CSeq: 1 INFO")
		l.do(481, "BYE", "From: <"+ana+">;tag=other")
		l.do(481, "BYE", "Call-ID: other")
		l.do(200, "BYE")
		l.handler.expect("ended: the peer hung up")
		l.do(481, "BYE")
		l.do(481, "INVITE")
		p.do(481, "UPDATE")
		p.do(400, "INVITE", "Contact:")
	}
}

func TestOfferlessInviteIsAnsweredInTheAck(t *testing.T) {
	c := newCallServer(t)
	l, ok := c.dial(c.tcp(trustedHost, ana))
	l.do(491, "UPDATE", withSDP("too soon")...)
	l.ack(ok, withSDP("late")...)
	l.handler.expect("answered late")
	l.reinvite(200)
	want(t, l.next("BYE "), "Reason", "no SDP answer")
}

func TestFinalResponsesAreRepeatedUntilTheAck(t *testing.T) {
	c := newCallServer(t, quickTimers)
	for _, offer := range []string{"hello", "bad"} {
		p := c.udp(trustedHost, ana)
		invite := p.request("INVITE", withSDP(offer)...)
		p.write(invite)
		p.write(invite)
		var finals []*wireMessage
		for len(finals) < 4 {
			if m := p.next("SIP/2.0 "); !strings.Contains(m.first, "100") {
				finals = append(finals, m)
			}
		}
		want(t, finals[3], "To", finals[0].Get("To"))
		newSessionClient(p).ack(finals[0])
		p.write(p.request("OPTIONS"))
		for !strings.HasSuffix(p.next("SIP/2.0 ").Get("CSeq"), "OPTIONS") {
		}
		p.do(481, "CANCEL", "CSeq: 1 CANCEL", "Via: "+finals[0].Get("Via"))
	}
	if len(c.handlers) != 2 {
		t.Errorf("two INVITEs made %d sessions", len(c.handlers))
	}
}

func TestMissingAckEndsTheCallWithBye(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l, _ := c.dial(c.udp(trustedHost, ana), withSDP("hello")...)
	want(t, l.next("BYE "), "Reason", "no ACK")
	l.handler.expect("ended: no ACK")
}

func TestByeWaitsForTheAck(t *testing.T) {
	c := newCallServer(t)
	l, ok := c.dial(c.tcp(trustedHost, ana), withSDP("hello")...)
	l.handler.End(`a "cause"`)
	l.handler.expect("ended")
	l.do(481, "INFO")
	l.ack(ok)
	want(t, l.next("BYE sip:device@"), "Reason", `SIP;text="a \"cause\""`)
	l.do(200, "BYE") // they cross
}

func TestCancelEndsAWaitingInviteThatBlocksNoQueue(t *testing.T) {
	c := newCallServer(t)
	for _, p := range c.both(trustedHost, ana) {
		via := "Via: " + p.do(100, "INVITE", "Subject: wait").Get("Via")
		waiting := <-c.handlers
		p.do(200, "OPTIONS")
		p.do(482, "INVITE", "CSeq: 1 INVITE")
		p.do(481, "CANCEL", "CSeq: 1 CANCEL")
		cancelled := p.do(200, "CANCEL", "CSeq: 1 CANCEL", via)
		want(t, p.next("SIP/2.0 487"), "To", cancelled.Get("To"))
		waiting.expect("ended: the caller cancelled")
	}
	p := c.tcp(trustedHost, ben)
	p.do(100, "INVITE", "Subject: wait")
	(<-c.handlers).End("nobody is in")
	want(t, p.next("SIP/2.0 480"), "Warning", "nobody is in")
}

// However a CANCEL and an answer race, the peer gets one final response and the handler one call of Ended.
func TestCancelRacesWithTheAnswer(t *testing.T) {
	c := newCallServer(t)
	l := newSessionClient(c.tcp(trustedHost, ana))
	for range 50 {
		trying := l.testClient.do(100, "INVITE", withSDP("hello", "Subject: wait")...)
		p := <-c.handlers
		var answering sync.WaitGroup
		l.write(l.request("CANCEL", fmt.Sprintf("CSeq: %d CANCEL", trying.cseq()), "Via: "+trying.Get("Via")))
		answering.Go(func() { _ = p.Serve(p.invite) })
		final := l.testClient.next("SIP/2.0 ")
		if other := l.testClient.next("SIP/2.0 "); strings.HasSuffix(final.Get("CSeq"), "CANCEL") {
			final = other
		}
		if l.ack(final); strings.Contains(final.first, "200") {
			l.testClient.do(200, "BYE", "To: "+final.Get("To"))
		}
		answering.Wait()
		p.expect("ended")
	}
}

func TestOnlyTheCallerMayUseItsDialog(t *testing.T) {
	c := newCallServer(t)
	l := c.call(c.udp(trustedHost, ana))
	intrusion := append([]string{"Call-ID: call-" + l.local(), "CSeq: 99 BYE"}, l.dialog[0])
	c.udp(untrustedHost, ana).do(401, "BYE", intrusion...)
	c.udp(trustedHost, ana).do(403, "BYE", append(intrusion, "P-Asserted-Identity: <"+ben+">")...)
	l.expectNothingSent()
	c.udp(untrustedHost, ana).do(401, "INVITE") // with no 100, and no transaction
	if c.sessions.mu.Lock(); len(c.sessions.invites) != 0 {
		t.Errorf("%d INVITE transactions are open", len(c.sessions.invites))
	}
	c.sessions.mu.Unlock()
}

func TestRouteSetStaysAndTargetIsRefreshed(t *testing.T) {
	c := newCallServer(t)
	proxy := c.udp(trustedHost, ana)
	routes := "<sip:" + proxy.local() + ";lr>, <sip:far.invalid;lr>"
	l, ok := c.dial(proxy, withSDP("hello", "Record-Route: "+routes)...)
	want(t, ok, "Record-Route", routes)
	l.ack(ok)
	l.reinvite(200, withSDP("moved", "Contact: <sip:moved@ue.invalid>")...)
	l.reinvite(488, withSDP("bad", "Contact: <sip:refused@ue.invalid>")...)
	l.handler.End("done")
	want(t, l.next("BYE sip:moved@ue.invalid "), "Route", routes)
}

func TestOwnRequestsGoOneAtATimeAndSurviveGlare(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l := c.call(c.tcp(trustedHost, ana))
	l.handler.Reinvite(Reinvitation{
		Headers: []Header{{Name: "Subject", Value: "news"}}, Parts: []Part{{Type: "text/plain", Body: "extra"}},
	})
	l.handler.Info("toy", Part{Type: "text/plain", Body: "later"})
	first := l.next("INVITE ")
	l.reinvite(491, withSDP("crossing")...)
	l.answer(first, 491)
	want(t, l.next("ACK "), "Via", first.Get("Via"))
	second := l.next("INVITE ")
	want(t, second, "Subject", "news")
	if second.cseq() <= first.cseq() ||
		!strings.Contains(second.body, "our offer") || !strings.Contains(second.body, "extra") {
		t.Errorf("the second attempt has CSeq %d and %q", second.cseq(), second.body)
	}
	l.accept(second, "fine")
	want(t, l.next("ACK "), "CSeq", fmt.Sprint(second.cseq(), " ACK"))
	l.handler.expect("answered fine")
	info := l.next("INFO ")
	want(t, info, "Info-Package", "toy")
	l.answer(info, 469)
	l.expectNothingSent()
	l.handler.Info("toy", Part{Type: "text/plain", Body: "last"})
	l.answer(l.next("INFO "), 481)
	l.handler.expect("ended: the peer does not know")
}

func TestSessionTimerTerms(t *testing.T) {
	c := newCallServer(t)
	l := c.call(c.tcp(trustedHost, ana))
	for asked, granted := range map[string]string{
		"":                     "1800;refresher=uas",
		"x: 30":                "90;refresher=uas",
		"k: timer":             "1800;refresher=uac",
		"Require: timer|x: 90": "90;refresher=uac",
		"k: timer|x: 9999":     "1800;refresher=uac",
		"k: timer|x: 9999;refresher=uas|Min-SE: 3600": "3600;refresher=uas",
	} {
		ok := l.do(200, "UPDATE", strings.Split(asked, "|")...)
		if ok.Get("Session-Expires") != granted || (ok.Get("Require") == "timer") != strings.Contains(asked, "timer") {
			t.Errorf("%q: got %v, want %s", asked, ok.MIMEHeader, granted)
		}
	}
	want(t, l.do(422, "UPDATE", "k: timer", "x: 89"), "Min-SE", "90")
	l.do(400, "UPDATE", "x: soon")
	want(t, l.do(403, "UPDATE", "k: timer", "Min-SE: 7201"), "Warning", "at most 7200")
	c.udp(trustedHost, ben).do(403, "INVITE", "Min-SE: 4000000000")
	want(t, c.udp(trustedHost, ben).do(422, "INVITE", "k: timer", "x: 10"), "Min-SE", "90")
}

func TestA422CannotMakeASessionEndless(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l := c.call(c.tcp(trustedHost, ana), "x: 90", "Allow: INVITE, UPDATE")
	l.answer(l.next("UPDATE "), 422, "Min-SE: 4000000000")
	want(t, l.next("BYE "), "Reason", "could not be refreshed")
}

func TestSessionThatThePeerDoesNotRefreshEnds(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l := c.call(c.tcp(trustedHost, ana), "k: timer", "x: 90")
	want(t, l.next("BYE "), "Reason", "not refreshed")
}

func TestWeRefreshByUpdateOrElseByInvite(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l := c.call(c.tcp(trustedHost, ana), "x: 90", "Allow: INVITE, UPDATE")
	update := l.next("UPDATE ")
	want(t, update, "Session-Expires", "90;refresher=uac")
	l.answer(update, 200)
	l.answer(l.next("UPDATE "), 405)
	l.answer(l.next("INVITE "), 408)
	l.next("ACK ")
	want(t, l.next("BYE "), "Reason", "408")
}

func TestPanicOfAHandlerEndsOnlyItsSession(t *testing.T) {
	c := newCallServer(t)
	l, other := c.call(c.tcp(trustedHost, ana)), c.call(c.tcp(trustedHost, ben))
	l.write(l.request("UPDATE", withSDP("panic", l.dialog...)...))
	if both := l.next("").first + l.next("").first; !strings.Contains(both, "500") || !strings.Contains(both, "BYE") {
		t.Errorf("got %s", both)
	}
	other.expectNothingSent()
}

func TestCloseEndsEverySession(t *testing.T) {
	c := newCallServer(t)
	l, waiting := c.call(c.udp(trustedHost, ana)), c.tcp(trustedHost, ben)
	waiting.do(100, "INVITE", "Subject: wait")
	var closing sync.WaitGroup
	closing.Go(func() { _ = c.Close() })
	bye := l.next("BYE ")
	want(t, bye, "Reason", "shutting down")
	l.answer(bye, 200)
	waiting.next("SIP/2.0 480")
	closing.Wait()
}
