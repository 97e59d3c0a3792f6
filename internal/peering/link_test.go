package peering

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

func newLinks(withXCAP bool) (peers *Peers, sip, xcap *Link) {
	peer := &Peer{Role: Partner, Domain: "b.example", SIP: "sip:192.0.2.1:5060"}
	if withXCAP {
		peer.XCAP = &url.URL{}
	}
	peers = NewPeers([]*Peer{peer}, nil, zerolog.Nop())
	return peers, peers.Link(peer, peer.SIP), peers.xcap[peer]
}

func probed(status int) Result { return Result{Method: "OPTIONS", Probe: time.Now(), Status: status} }

func wantHealth(t *testing.T, peers *Peers, state State, cause Cause, reason string) {
	t.Helper()
	h := peers.Health()[0]
	if h.State != state || h.Cause != cause || !strings.Contains(h.Reason, reason) ||
		(h.Reason == "") != (cause == "") {
		t.Errorf("the health is %+v, want %s, %q and %q", h, state, cause, reason)
	}
}

func TestProbeDecidesTheState(t *testing.T) {
	peers, link, _ := newLinks(false)
	wantHealth(t, peers, Unknown, "", "")
	for _, c := range []struct {
		status int
		state  State
		cause  Cause
	}{
		{200, Up, ""}, {503, Down, Unavailable}, {405, Up, ""}, {408, Down, Timeout}, {504, Down, Timeout},
		{500, Down, ServerError}, {480, Down, Unavailable}, {501, Up, ""}, {404, Up, ""},
		{401, Refusing, Unauthorised}, {403, Refusing, Unauthorised}, {407, Refusing, Unauthorised},
	} {
		link.Note(probed(c.status))
		link.NoteRequest() // the peer's own probes prove nothing
		wantHealth(t, peers, c.state, c.cause, "")
	}
	link.Note(Result{Method: "PUBLISH", Status: 200})
	link.Note(probed(407))
	wantHealth(t, peers, Up, "", "") // it challenges only OPTIONS
}

func TestSilentHopThatSendsRequestsIsNotUp(t *testing.T) {
	peers, link, _ := newLinks(false)
	link.Note(Result{Method: "OPTIONS", Probe: time.Now(), Err: errors.New("timed out")})
	wantHealth(t, peers, Down, NoAnswer, "it does not answer OPTIONS: timed out")
	silent := peers.Down(link.peer, "sip:psi@b.example")
	link.NoteRequest()
	wantHealth(t, peers, Degraded, NoAnswer, "OPTIONS")
	if !silent || peers.Down(link.peer, "sip:psi@b.example") {
		t.Error("Down does not follow the silence")
	}
}

func TestFailedRequestsCountWhileProbesSucceed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peers, link, _ := newLinks(false)
		link.Note(probed(200))
		link.Note(Result{Method: "PUBLISH", Status: 403})
		wantHealth(t, peers, Up, "", "")

		link.Note(Result{Method: "MESSAGE", Status: 408})
		link.Note(probed(200))
		wantHealth(t, peers, Degraded, Timeout, "it answers 408 to MESSAGE")
		link.Note(Result{Method: "PUBLISH", Status: 401, Warning: "who\nare you"})
		time.Sleep(time.Hour)
		link.Note(probed(200))
		link.Note(Result{Method: "NOTIFY", Status: 200})
		wantHealth(t, peers, Refusing, Unauthorised, "it answers 401 to PUBLISH: who are you")
		link.Note(Result{Method: "PUBLISH", Status: 200})
		wantHealth(t, peers, Up, "", "")
	})
}

func TestFailingXCAPDegradesItsHop(t *testing.T) {
	peers, sip, xcap := newLinks(true)
	sip.Note(probed(200))
	wantHealth(t, peers, Unknown, "", "")
	xcap.Note(probed(503))
	wantHealth(t, peers, Degraded, "xcap-unavailable", "its XCAP server answers 503")
	sip.Note(probed(408))
	wantHealth(t, peers, Down, Timeout, "408")
	sip.Note(probed(200))
	xcap.Note(probed(200))
	wantHealth(t, peers, Up, "", "")
}

func TestRetryAfterIsObeyedWithinABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peers, link, _ := newLinks(false)
		link.Note(probed(200))
		link.Note(Result{Method: "MESSAGE", Status: 486, RetryAfter: time.Hour})
		if left := link.RetryAfter(); left != 0 {
			t.Errorf("one user's refusal stops all requests for %s", left)
		}
		began := time.Now()
		link.Note(Result{Method: "PUBLISH", Status: 503, RetryAfter: time.Hour})
		wantHealth(t, peers, Down, Unavailable, "503 to PUBLISH")
		if err := link.Await(t.Context()); err == nil || peers.Health()[0].RetryAt.Sub(began) != maxRetryAfter {
			t.Errorf("Await gives %v, and the health is %+v", err, peers.Health())
		}
		time.Sleep(maxRetryAfter - time.Second)
		if err := link.Await(t.Context()); err != nil || time.Since(began) != maxRetryAfter {
			t.Errorf("Await gives %v after %s", err, time.Since(began))
		}
		link.Note(probed(200))
		wantHealth(t, peers, Up, "", "")
	})
}

func TestRefusedProbesLeaveTimeForOtherRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, link, _ := newLinks(false)
		ctx, cancel := context.WithTimeout(t.Context(), 25*time.Second)
		defer cancel()
		began, events := time.Now(), ""
		link.Probe(ctx, 2*time.Second, func() {
			events += " probe@" + time.Since(began).String()
			link.Note(Result{Probe: time.Now(), Status: 503, RetryAfter: 10 * time.Second})
		}, func() { events += " resume@" + time.Since(began).String() })
		if events != " probe@0s resume@10s probe@12s resume@22s probe@24s" {
			t.Errorf("the events are%s", events)
		}
	})
}
