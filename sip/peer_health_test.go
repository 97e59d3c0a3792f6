package sip

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"mcxd/internal/peering"
)

// scriptedPartner is a partner's socket, at which a test answers each request.
type scriptedPartner struct {
	*testClient
	server *testServer
	peer   *peering.Peer
	seen   map[string]bool
}

func newScriptedPartner(t *testing.T) *scriptedPartner {
	r := newTestServer(t, quickTimers, func(c *Config) {
		c.Emergency = func(body string) bool { return body == "help" }
	})
	p := &scriptedPartner{testClient: r.udp(untrustedHost, theirPSI), server: r, seen: map[string]bool{}}
	p.peer = addPartner(&r.config, theirPSI, netip.MustParseAddrPort(p.local()))
	r.restart()
	return p
}

// await answers OPTIONS with 200 until a new request of the method comes.
func (p *scriptedPartner) await(method string) *wireMessage {
	p.t.Helper()
	for {
		m := p.next("")
		if strings.HasPrefix(m.first, "OPTIONS ") {
			p.answer(m, 200)
		} else if key := m.first + m.Get("Via"); !p.seen[key] {
			if p.seen[key] = true; !strings.HasPrefix(m.first, method) {
				p.t.Fatalf("got %q, want %s", m.first, method)
			}
			return m
		}
	}
}

func (p *scriptedPartner) ask(text string) <-chan error {
	done := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(p.t.Context(), testTimeout)
		defer cancel()
		_, err := p.server.Ask(ctx, "MESSAGE", Outbound{
			To: p.peer, URI: theirPSI, From: ourPSI, Parts: []Part{{Type: "text/plain", Body: text}},
		})
		done <- err
	}()
	return done
}

func (p *scriptedPartner) health() peering.Health { return p.server.config.Peers.Health()[0] }

func TestEveryKindOfRequestObeysAPeersRetryAfter(t *testing.T) {
	p := newScriptedPartner(t)
	p.write(p.request("SUBSCRIBE", "Event: board"))
	p.await("SIP/2.0 200")
	first := p.await("NOTIFY")
	began := time.Now()
	p.answer(first, 503, "Retry-After: 1 (busy);duration=5")
	eventually(t, "the Retry-After", func() bool { return !p.health().RetryAt.IsZero() })
	p.server.subscribeAt(p.peer)
	asked := p.ask("ordinary")
	for missing := map[string]bool{"NOTIFY": true, "SUBSCRIBE": true, "MESSAGE": true}; len(missing) > 0; {
		m := p.await("")
		if time.Since(began) < time.Second {
			t.Fatalf("%s came after %s", m.first, time.Since(began))
		}
		p.answer(m, 200)
		delete(missing, strings.Fields(m.first)[0])
	}
	if err := <-asked; err != nil {
		t.Error(err)
	}
}

func TestOnlyAnEmergencyIsSentDuringALongRetryAfter(t *testing.T) {
	p := newScriptedPartner(t)
	asked := p.ask("first")
	p.answer(p.await("MESSAGE"), 503, "Retry-After: 3600", `Warning: 399 b.example "in maintenance"`)
	if err, h := <-asked, p.health(); err != nil || h.State != peering.Down ||
		h.Reason != "it answers 503 to MESSAGE: in maintenance" {
		t.Fatalf("%v, %+v", err, h)
	}
	if err := <-p.ask("ordinary"); err == nil || !strings.Contains(err.Error(), "asks us to wait") {
		t.Errorf("an ordinary request: %v", err)
	}
	p.ask("help")
	if m := p.await("MESSAGE"); m.body != "help" {
		t.Errorf("the partner got %q", m.body)
	}
}

func TestPeerThatChallengesOurSubscribeIsRefusing(t *testing.T) {
	p := newScriptedPartner(t)
	p.server.subscribeAt(p.peer)
	for _, c := range []struct {
		status int
		state  peering.State
	}{{401, peering.Refusing}, {403, peering.Up}} {
		eventually(t, string(c.state), func() bool {
			p.answer(p.await("SUBSCRIBE"), c.status)
			return p.health().State == c.state
		})
	}
}

func TestProbeInAPeersNameFromElsewhereIsRefused(t *testing.T) {
	p := newScriptedPartner(t)
	elsewhere := p.server.udp("127.0.0.3", theirPSI)
	want(t, elsewhere.do(403, "OPTIONS"), "Warning", "configured addresses")
}
