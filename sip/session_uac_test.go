package sip

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/transport"
)

// invite has the server call a peer on UDP, and returns the INVITE.
func (c *callServer) invite(p *testClient, parts ...Part) (*sessionClient, *wireMessage) {
	c.t.Helper()
	l := c.startInvite(p, parts...)
	return l, l.next("INVITE sip:device@")
}

func (c *callServer) startInvite(p *testClient, parts ...Part) *sessionClient {
	l := newSessionClient(p)
	l.handler = newRecordingHandler(c.t)
	path := &transport.Path{Flow: transport.Flow{Remote: p.addr()}, Target: "sip:device@" + p.local()}
	l.handler.Session = c.Invite(Invitation{
		From: "sip:psi@mc.example", To: Endpoint{Identity: Identity{URI: ident.URI(p.user)}, Path: path},
		Contact: Contact{User: "room"}, Parts: parts,
	}, l.handler)
	return l
}

// acceptAs accepts an invitation as the device with that tag.
func (l *sessionClient) acceptAs(invite *wireMessage, tag, sdp string, lines ...string) {
	l.t.Helper()
	to := "To: " + invite.Get("To") + ";tag=" + tag
	l.accept(invite, sdp, append(lines, to)...)
	l.dialog = []string{
		"From" + to[2:], "To: " + invite.Get("From"), "Call-ID: " + invite.Get("Call-ID"), "P-Asserted-Identity:",
	}
}

func TestInvitationIsRepeatedAcceptedAndEndedByThePeer(t *testing.T) {
	c := newCallServer(t, quickTimers)
	l, invite := c.invite(c.udp(untrustedHost, ana))
	want(t, l.testClient.next("INVITE "), "Via", invite.Get("Via"))
	want(t, invite, "Contact", "<sip:room@")
	want(t, invite, "Session-Expires", "1800")
	l.acceptAs(invite, "a", "fine", "Contact: <sip:picked@"+l.local()+">")
	ack := l.next("ACK sip:picked@")
	if want(t, ack, "To", "tag=a"); ack.Get("Via") == invite.Get("Via") {
		t.Error("the ACK for a 2xx has the branch of its INVITE")
	}
	l.handler.expect("answered fine")
	l.acceptAs(invite, "a", "fine")
	want(t, l.testClient.next("ACK sip:picked@"), "Via", ack.Get("Via"))
	l.reinvite(200, withSDP("hold")...)
	l.do(200, "BYE")
	l.handler.expect("ended: the peer hung up")
}

func TestRefusedInvitationIsAcknowledgedEachTime(t *testing.T) {
	c := newCallServer(t)
	l, invite := c.invite(c.udp(untrustedHost, ana))
	l.answer(invite, 422, "Min-SE: 2000")
	l.next("ACK ")
	invite = l.next("INVITE ")
	want(t, invite, "Session-Expires", "2000")
	want(t, invite, "Min-SE", "2000")
	for range 2 {
		l.answer(invite, 486, "To: "+invite.Get("To")+";tag=busy")
		ack := l.testClient.next("ACK ")
		want(t, ack, "Via", invite.Get("Via"))
		want(t, ack, "To", "tag=busy")
	}
	l.handler.expect("ended: the peer answered INVITE with 486")
}

func TestInvitationsThatNobodyAnswers(t *testing.T) {
	c := newCallServer(t, quickTimers)
	silent, _ := c.invite(c.udp(untrustedHost, ana))
	ringing, invite := c.invite(c.udp(untrustedHost, ben))
	ringing.answer(invite, 180)
	silent.handler.expect("ended: INVITE failed: the peer did not answer")
	want(t, ringing.next("CANCEL "), "Reason", "not answered")
	nobody := newRecordingHandler(t)
	c.Invite(Invitation{To: Endpoint{Identity: Identity{URI: ana}}}, nobody)
	nobody.expect("ended: no device is registered")
}

func TestCancelWaitsForAProvisionalResponse(t *testing.T) {
	c := newCallServer(t)
	for _, crossed := range []bool{false, true} {
		l, invite := c.invite(c.udp(untrustedHost, ana))
		l.handler.End("never mind")
		l.handler.expect("ended")
		l.do(200, "OPTIONS")
		l.answer(invite, 180)
		cancel := l.next("CANCEL sip:device@")
		want(t, cancel, "Via", invite.Get("Via"))
		want(t, cancel, "CSeq", fmt.Sprint(invite.cseq(), " CANCEL"))
		if l.answer(cancel, 200); crossed {
			l.acceptAs(invite, "a", "fine")
			l.next("ACK ")
			l.answer(l.next("BYE "), 200)
		} else {
			l.answer(invite, 487)
			l.next("ACK ")
		}
	}
	eventually(t, "the sessions are forgotten", func() bool {
		c.sessions.mu.Lock()
		defer c.sessions.mu.Unlock()
		return len(c.sessions.byTag) == 0
	})
}

func TestSecondDeviceOfAForkGetsBye(t *testing.T) {
	c := newCallServer(t)
	l, invite := c.invite(c.udp(trustedHost, ana))
	routes := "Record-Route: <sip:far.invalid;lr>, <sip:" + l.local() + ";lr>"
	l.acceptAs(invite, "first", "fine", routes, "Contact: <sip:first@ue.invalid>")
	want(t, l.next("ACK sip:first@"), "Route", "<sip:"+l.local()+";lr>, <sip:far.invalid;lr>")
	dialog := l.dialog
	l.acceptAs(invite, "second", "other", routes, "Contact: <sip:second@ue.invalid>")
	l.next("ACK sip:second@")
	bye := l.next("BYE sip:second@")
	want(t, bye, "To", "tag=second")
	l.answer(bye, 200)
	l.dialog = dialog
	l.do(200, "BYE")
	l.handler.expect("answered fine")
	l.handler.expect("ended")
}

func TestUntrustedPeerCannotSendUsToAnotherHost(t *testing.T) {
	c := newCallServer(t)
	bystander := c.udp("127.0.0.3", ben)
	for _, header := range []string{"Contact", "Record-Route"} {
		l, invite := c.invite(c.udp(untrustedHost, ana))
		l.acceptAs(invite, "a", "bad", header+": <sip:x@"+bystander.local()+";lr>")
		l.next("ACK ")
		bye := l.next("BYE ")
		want(t, bye, "Reason", "a bad answer")
		l.answer(bye, 200)
	}
	bystander.do(200, "OPTIONS") // it is the first that it reads
}

func TestLargeInvitationGoesByTCPAndItsDialogByEither(t *testing.T) {
	c := newCallServer(t)
	udp := c.startInvite(c.udp(untrustedHost, ana), Part{Type: "text/plain", Body: strings.Repeat("x", 2000)})
	tcp := newSessionClient(c.accept(udp.testClient))
	tcp.acceptAs(tcp.next("INVITE "), "a", "fine")
	udp.next("ACK ")
	udp.dialog = tcp.dialog
	tcp.do(200, "INFO")
	udp.do(200, "BYE")
}
