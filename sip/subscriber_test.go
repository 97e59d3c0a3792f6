package sip

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/peering"
	"mcxd/internal/store"
)

const (
	ourPSI   = "sip:psi@mc.example"
	theirPSI = "sip:psi@b.example"
)

// addPartner makes a partner of the server at an address.
func addPartner(c *Config, psi ident.URI, at netip.AddrPort) *peering.Peer {
	partner := &peering.Peer{
		Role: peering.Partner, Domain: psi.Domain(), PSI: peering.PSI{Services: [3]ident.URI{psi}},
		SIP: peering.Hop("sip:" + at.String()), Addresses: []netip.Prefix{netip.PrefixFrom(at.Addr(), 32)},
	}
	c.Self, c.Peers = c.Own[0], peering.NewPeers([]*peering.Peer{partner}, nil, zerolog.Nop())
	return partner
}

// partners returns two servers that know each other, and the second as the first knows it.
func partners(t *testing.T) (ours, theirs *testServer, partner *peering.Peer) {
	ours = newTestServer(t, quickTimers)
	theirs = &testServer{t: t, disk: &store.Memory{}, extend: ours.extend, config: ours.config}
	theirs.config.Domain, theirs.config.Own = "b.example", []ident.URI{theirPSI}
	addPartner(&theirs.config, ourPSI, ours.addr())
	theirs.start()
	t.Cleanup(theirs.stop)
	partner = addPartner(&ours.config, theirPSI, theirs.addr())
	ours.restart()
	return ours, theirs, partner
}

type notifyQueue chan ReceivedNotify

func (r *testServer) subscribeAt(partner *peering.Peer, results ...error) (*Subscriber, notifyQueue) {
	got := make(notifyQueue, 64)
	return r.Subscribe(SubscribeOptions{
		Outbound: Outbound{
			To: partner, URI: theirPSI, From: ourPSI, Headers: []Header{{Name: "Event", Value: "board"}},
		},
		Expires: 3600,
		Notified: func(n ReceivedNotify) (err error) {
			if got <- n; len(results) > 0 {
				err, results = results[0], results[1:]
			}
			return err
		},
	}), got
}

// until skips the notices that repeat an older state.
func (n notifyQueue) until(t *testing.T, text string) ReceivedNotify {
	t.Helper()
	for timeout := time.After(testTimeout); ; {
		select {
		case received := <-n:
			if string(received.End) == text || len(received.Parts) == 1 && received.Parts[0].Body == text {
				return received
			}
		case <-timeout:
			t.Fatalf("no NOTIFY with %q", text)
		}
	}
}

func (r *testServer) awaitDialogs(want int) {
	eventually(r.t, "the notifier has the right number of dialogs", func() bool {
		r.notifier.mu.Lock()
		defer r.notifier.mu.Unlock()
		return len(r.notifier.dialogs) == want
	})
}

func (r *testServer) publishAt(partner *peering.Peer, text string) {
	r.t.Helper()
	response, err := r.Ask(r.t.Context(), "PUBLISH", Outbound{
		To: partner, URI: theirPSI, From: ourPSI, Headers: []Header{{Name: "Event", Value: "board"}},
		Parts: []Part{{Type: "text/plain", Body: text}},
	})
	if err != nil || response.Status != 200 {
		r.t.Fatalf("PUBLISH: %v, %v", response, err)
	}
}

func TestSubscriberFollowsAndLeaves(t *testing.T) {
	ours, theirs, partner := partners(t)
	sub, got := ours.subscribeAt(partner)
	if !got.until(t, "empty").First {
		t.Error("the first NOTIFY is not marked")
	}
	if ours.publishAt(partner, "one"); got.until(t, "one").First {
		t.Error("a later NOTIFY is marked as the first")
	}
	sub.Renew(nil)
	got.until(t, "one")
	sub.Close()
	theirs.awaitDialogs(0)
}

func TestSubscriberComesBackAfterAnEndOrAFailure(t *testing.T) {
	ours, _, partner := partners(t)
	_, got := ours.subscribeAt(partner, Refuse(403, "not now"))
	got.until(t, "empty")
	got.until(t, "empty")
	ours.publishAt(partner, "closed")
	if cause := got.until(t, "rejected").Cause; !strings.Contains(cause, "the board is closed") {
		t.Errorf("the cause is %q", cause)
	}
	ours.publishAt(partner, "open")
	got.until(t, "open")
}

func TestSubscriberOutlastsANotifierThatForgets(t *testing.T) {
	ours, theirs, partner := partners(t)
	_, got := ours.subscribeAt(partner)
	got.until(t, "empty")
	theirs.config.Listen = theirs.addr().String()
	theirs.stop()
	eventually(t, "the partner is down", func() bool { return ours.config.Peers.Down(partner, theirPSI) })
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := ours.Ask(ctx, "INFO", Outbound{To: partner, URI: theirPSI, From: ourPSI})
	if !errors.Is(err, errTimeout) {
		t.Errorf("asking a dead partner: %v", err)
	}
	theirs.disk = &store.Memory{}
	theirs.start()
	ours.publishAt(partner, "anew")
	got.until(t, "anew")
}

func TestARestartedSubscriberLeavesNoDialogBehind(t *testing.T) {
	ours, theirs, partner := partners(t)
	for range 3 {
		ours.restart()
		_, got := ours.subscribeAt(partner)
		got.until(t, "empty")
	}
	theirs.awaitDialogs(1)
}

func TestAPeerIsKnownByItsAddressAndReachedOnlyThere(t *testing.T) {
	r := newTestServer(t)
	hop := r.udp("127.0.0.2", theirPSI)
	addPartner(&r.config, theirPSI, hop.addr())
	r.restart()
	hop.answer(hop.next("OPTIONS "), 200)

	want(t, r.udp("127.0.0.1", theirPSI).do(403, "INFO"), "Warning", "configured addresses")
	elsewhere := r.udp("127.0.0.2", theirPSI)
	elsewhere.subscribe()
	hop.next("NOTIFY sip:device@" + elsewhere.local())
}

func TestAPeersSubscriptionOutlastsItsSilence(t *testing.T) {
	r := newTestServer(t, quickTimers)
	hop := r.udp("127.0.0.2", theirPSI)
	addPartner(&r.config, theirPSI, hop.addr())
	r.restart()
	r.udp("127.0.0.2", theirPSI).subscribe()
	for deadline := time.Now().Add(testTimeout); time.Now().Before(deadline); { // the first NOTIFY meets timer F
		if m := hop.next(""); strings.HasPrefix(m.first, "OPTIONS") {
			hop.answer(m, 200)
		} else if m.Get("CSeq") != "1 NOTIFY" {
			hop.answer(m, 481)
			r.awaitDialogs(0)
			return
		}
	}
	t.Error("no further NOTIFY came")
}

func TestAPeersRefreshDoesNotWaitForALostNotify(t *testing.T) {
	r := newTestServer(t)
	hop := r.udp("127.0.0.2", theirPSI)
	addPartner(&r.config, theirPSI, hop.addr())
	r.restart()
	sender := r.udp("127.0.0.2", theirPSI)
	dialog := sender.subscribe()
	time.Sleep(3 * r.Server.config.t1)
	sender.do(200, "SUBSCRIBE", "Event: board", dialog, "CSeq: 9 SUBSCRIBE")
	for deadline := time.Now().Add(testTimeout); hop.next("").Get("CSeq") != "2 NOTIFY"; {
		if time.Now().After(deadline) {
			t.Fatal("no further NOTIFY came")
		}
	}
}

func TestNoRequestLeavesForALostLease(t *testing.T) {
	ours, theirs, partner := partners(t)
	for _, owner := range []store.NodeID{"dead", ours.store.Node()} {
		request := Outbound{
			To: partner, URI: theirPSI, From: ourPSI, Headers: []Header{{Name: "Subject", Value: "by" + string(owner)}},
		}
		if _, err := ours.Ask(store.WithOwner(t.Context(), owner), "INFO", request); (err != nil) != (owner == "dead") {
			t.Errorf("for the owner %q: %v", owner, err)
		}
	}
	if got := theirs.testApp.history(); got != "INFO by" {
		t.Errorf("the partner got %q", got)
	}
}
