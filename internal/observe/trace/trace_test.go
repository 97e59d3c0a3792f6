package trace

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"mcxd/internal/sipstack/sipobserver"
)

// sipPeer is a SIP peer of the traced node.
type sipPeer struct {
	trace         *Trace
	transport     Transport
	local, remote string
}

func udpPeer(t *Trace) sipPeer { return sipPeer{t, UDP, "192.0.2.1:15060", "192.0.2.2:40001"} }

func (l sipPeer) add(sent bool, text string) {
	l.trace.AddSIP(sipobserver.Message{
		Sent: sent, Protocol: string(l.transport), Data: []byte(text),
		Local: netip.MustParseAddrPort(l.local), Remote: netip.MustParseAddrPort(l.remote),
	})
}

// transaction is a user's request, and our response to it.
func (l sipPeer) transaction(method, user string, number, status int, body string) {
	headers := fmt.Sprintf("Via: SIP/2.0/%s %s;branch=z9hG4bK%d\r\n"+
		"From: <sip:%s@x.example>;tag=1\r\nTo: <sip:mcptt@x.example>\r\n"+
		"Call-ID: %[4]s\r\nCSeq: %[3]d %[5]s\r\n", l.transport, l.remote, number, user, method)
	l.add(false, fmt.Sprintf("%s sip:mcptt@x.example SIP/2.0\r\n%sAuthorization: Bearer hunter2\r\n"+
		"Content-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s", method, headers, len(body), body))
	l.add(true, fmt.Sprintf("SIP/2.0 %d Reason\r\n%sContent-Length: 0\r\n\r\n", status, headers))
}

func wantSummaries(t *testing.T, entries []Entry, want ...string) {
	t.Helper()
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Value.Summary)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestFilterKeepsThreadsWhole(t *testing.T) {
	trace := New(1 << 20)
	l := udpPeer(trace)
	l.transaction("PUBLISH", "bob", 1, 200, `<affiliation group="sip:Fire@x.example"/>`)
	l.transaction("MESSAGE", "bob", 2, 403, "sip:fire-north@x.example")
	l.transaction("INVITE", "jimbob", 1, 202, "/byGroupID/sip%3Afire%40x.example")
	l.transaction("BYE", "jimbob", 2, 204, "")

	wantSummaries(t, trace.Find("bob"), "PUBLISH", "200 Reason", "MESSAGE", "403 Reason")
	wantSummaries(t, trace.Find("", "sip:fire@X.example"),
		"PUBLISH", "200 Reason", "INVITE", "202 Reason", "BYE", "204 Reason")
	wantSummaries(t, trace.Find("sip:bob@x.example", "fire"), "PUBLISH", "200 Reason")
	wantSummaries(t, trace.Find("sip:bob@y.example"))
}

func TestPingsDoNotFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trace := New(1 << 20)
		for i := range 150 {
			udpPeer(trace).transaction("OPTIONS", "proxy", i, 200, "")
			time.Sleep(5 * time.Second)
		}
		udpPeer(trace).transaction("OPTIONS", "bob", 1, 403, "")
		pings := slices.Repeat([]string{"OPTIONS", "200 Reason"}, 2*pingsInPeriod)
		wantSummaries(t, trace.Find(), append(pings, "OPTIONS", "403 Reason")...)
	})
}

func TestIsBoundedInBytes(t *testing.T) {
	const size = 64 << 10
	trace := New(size)
	for i := range 20 {
		udpPeer(trace).transaction("MESSAGE", "bob", i, 200, strings.Repeat("x", 2000*i))
	}
	entries, total := trace.Find(), 0
	for _, entry := range entries {
		total += len(entry.Value.Data)
	}
	last := entries[len(entries)-1]
	if total > size || total < size/2 || last.Number != 40 || !trace.Get(39).Partial || last.Value.Partial {
		t.Errorf("%d bytes are kept, up to message %d", total, last.Number)
	}
}

func TestEncodedBodyIsHidden(t *testing.T) {
	trace := New(1 << 20)
	udpPeer(trace).add(false, "MESSAGE sip:a@x SIP/2.0\r\ne: gzip\r\nl: 4\r\n\r\nbody")
	if got := string(trace.Get(1).Data); !strings.HasSuffix(got, "l: 4\r\n\r\n****") {
		t.Errorf("got %q", got)
	}
}

// put sends a request from one trace's node to another's, which echoes it.
func put(t *testing.T, from, to *Trace, body string) {
	t.Helper()
	echo := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		got, _ := io.ReadAll(r.Body)
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(got)
	})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		to.Serve(echo, w, r, "sip:bob@x.example")
	}))
	defer server.Close()
	target := server.URL + "/xcap-root/sip%3Afire%40x.example?access_token=hunter2"
	request, _ := http.NewRequest(http.MethodPut, target, strings.NewReader(body))
	request.Header.Set("Authorization", "Bearer hunter2")
	response, err := from.Carry(server.Client().Transport).RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if got, err := io.ReadAll(response.Body); err != nil || string(got) != body {
		t.Fatalf("the trace changed the exchange: %v, %.80q", err, got)
	}
}

func TestHTTPInBothDirections(t *testing.T) {
	client, server := New(1<<20), New(1<<20)
	put(t, client, server, "<password>hunter2</password>")
	wantSummaries(t, server.Find("bob"), "PUT sip:fire@x.example", "201 Created")
	wantSummaries(t, client.Find("fire"), "PUT sip:fire@x.example", "201 Created")
	for i, entry := range append(client.Find(), server.Find()...) {
		m := entry.Value
		text := string(m.Data)
		if strings.Contains(text, "hunter2") || !strings.HasSuffix(text, "<password>*******</password>") ||
			!strings.Contains(text, "Content-Length: 28\r\n") || m.Partial || m.Sent != (i == 0 || i == 3) {
			t.Errorf("sent %v, partial %v: %s", m.Sent, m.Partial, text)
		}
	}
	if ours, theirs := client.Get(1), server.Get(1); ours.Local != theirs.Remote || ours.Remote != theirs.Local {
		t.Errorf("sent from %s to %s, but received from %s at %s", ours.Local, ours.Remote, theirs.Remote, theirs.Local)
	}
}
