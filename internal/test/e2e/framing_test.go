package e2e

import (
	"strings"
	"testing"

	"mcxd/internal/test/harness"
)

func writeAll(t *testing.T, a *harness.Agent, pieces ...string) {
	t.Helper()
	for _, piece := range pieces {
		if err := a.Write(piece); err != nil {
			t.Fatal(err)
		}
	}
}

func awaitSuccess(t *testing.T, a *harness.Agent, request *harness.Message) {
	t.Helper()
	got := a.Await("response", func(m *harness.Message) bool { return m.Get("Call-ID") == request.Get("Call-ID") })
	if got.Status() != 200 {
		t.Fatalf("got:\n%s", got)
	}
}

// TestFramingHoldsAtEverySplit splits a PUBLISH at each of its bytes. The first piece is written together with an
// OPTIONS, whose response shows that the server has read the piece.
func TestFramingHoldsAtEverySplit(t *testing.T) {
	t.Parallel()
	options := quietDemo
	options.TLS = true
	server := harness.Start(t, options)
	for transport, stride := range map[harness.Transport]int{harness.TCP: 1, harness.TLS: 17} {
		bob := server.NewAgent(transport).NewClient(harness.Services[0], "bob", "phone")
		bob.LogOn()
		for cut := 1; ; cut += stride {
			before, publish := bob.Request("OPTIONS"), bob.Affiliate("1", harness.URI("fire-north"))
			text := publish.String()
			if cut >= len(text) {
				break
			}
			writeAll(t, bob.Agent, before.String()+text[:cut])
			awaitSuccess(t, bob.Agent, before)
			writeAll(t, bob.Agent, text[cut:])
			awaitSuccess(t, bob.Agent, publish)
		}
		if waiting := bob.Waiting(); len(waiting) > 0 {
			t.Errorf("a line end was taken for a keep-alive, or worse: %q", waiting)
		}
	}
}

func TestRetransmissionGetsTheSameAnswer(t *testing.T) {
	t.Parallel()
	bob := harness.Start(t, quietDemo).NewAgent(harness.UDP).NewClient(harness.Services[0], "bob", "phone")
	bob.LogOn()
	for _, request := range []*harness.Message{bob.Watch(bob.User), bob.Affiliate("1", harness.URI("fire-north"))} {
		if first, again := bob.Do(request, 200), bob.Do(request, 200); first.String() != again.String() {
			t.Errorf("first:\n%s\nthen:\n%s", first, again)
		}
	}
}

// TestMangledRequestsChangeNothing sends de-affiliations that are truncated or wrongly framed, and checks that the
// server still runs and has not acted on them.
func TestMangledRequestsChangeNothing(t *testing.T) {
	t.Parallel()
	server, north := harness.Start(t, quietDemo), harness.URI("fire-north")
	bob := server.NewAgent(harness.UDP).NewClient(harness.Services[0], "bob", "phone")
	bob.LogOn()
	bob.Do(bob.Affiliate("1", north), 200)
	leave := func() string { return bob.Affiliate("2").String() }
	mangled := []string{
		"\x00\x01\x02", "SIP/2.0 200 OK\r\n\r\n", strings.Repeat("A", 60000),
		strings.ReplaceAll(leave(), ":", ""),
		strings.Replace(leave(), "Content-Length: ", "Content-Length: -", 1),
		strings.Replace(leave(), "Content-Length: ", "Content-Length: 99999999999", 1),
	}
	for cut := 0; cut < len(leave())-2; cut += 13 {
		mangled = append(mangled, leave()[:cut])
	}
	stream := server.NewAgent(harness.TCP)
	for _, text := range mangled {
		writeAll(t, bob.Agent, text)
		_ = stream.Write(text) // the server may close the connection first
		stream.HangUp()
		bob.Do(bob.Request("OPTIONS"), 200)
	}
	fetch := bob.Subscribe(bob.Watch(bob.User).Set("Expires", "0"))
	if fetch.Next(); !fetch.Presence().State.Equal(harness.State{bob.ID: {north}}) {
		t.Errorf("Bob's affiliations have changed:\n%s", fetch.Last)
	}
}
