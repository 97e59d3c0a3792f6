package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
)

// stall opens a connection, sends the text, and then neither writes nor reads.
func stall(t *testing.T, address, text string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_, _ = io.WriteString(conn, text) // the server may close the connection first
	return conn
}

// closedWithin reports whether the server closes the connection within the wait.
func closedWithin(conn net.Conn, wait time.Duration) bool {
	_ = conn.SetReadDeadline(time.Now().Add(wait))
	_, err := io.Copy(io.Discard, conn)
	return !errors.Is(err, os.ErrDeadlineExceeded)
}

func demoWith(settings map[string]string) harness.Options {
	maps.Copy(settings, quietDemo.Settings)
	return harness.Options{Demo: true, TLS: true, Settings: settings}
}

func TestEachLimitIsRefusedWithItsReason(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, demoWith(map[string]string{
		"sip.max_message_size": "16 KiB", "sip.max_subscriptions_per_user": "2", "xcap.max_document_size": "64 KiB",
		"sip.max_connections": "4", "limits.http_connections": "4",
	}))
	for i, transport := range []harness.Transport{harness.UDP, harness.TCP, harness.TLS} {
		c := server.NewAgent(transport).NewClient(harness.Services[0], []string{"alice", "bob", "carol"}[i], "phone")
		refused := func(request *harness.Message, status int, reason string) {
			t.Helper()
			needInOrder(t, c.Do(request, status).Get("Warning"), reason)
		}
		c.LogOn()
		held := []*harness.Subscription{c.Subscribe(c.Watch(c.User)), c.Subscribe(c.Watch(c.User))}
		refused(c.Watch(c.User), 403, "subscriptions")
		c.Do(held[0].Refresh().Set("Expires", "0"), 200)
		if !harness.Eventually(func() bool { return c.Exchange(c.Watch(c.User)).Status() == 200 }) {
			t.Error("a subscription that has had its last NOTIFY still counts")
		}
		parts := slices.Repeat([]harness.Part{{Type: "text/plain", Body: "."}}, 65)
		refused(c.Publish("presence", parts...), 403, "parts")
		hop := "<sip:" + c.Addr.String() + ";lr>"
		refused(c.Watch(c.User).Set("Record-Route", strings.Repeat(hop+",", 16)+hop), 403, "Route")
		large := harness.Part{Type: "text/plain", Body: strings.Repeat(".", 16<<10)}
		refused(c.Publish("presence", large), 513, "16384")
		c.Do(c.Request("OPTIONS"), 200)
		c.HangUp()
	}
	endless := stall(t, server.SIP.String(), "OPTIONS sip:a SIP/2.0\r\nSubject: "+strings.Repeat(".", 65<<10))
	if !closedWithin(endless, harness.Timeout) {
		t.Error("endless headers are still being read")
	}
	server.AwaitLog(harness.Fields{"message": "closed a SIP connection", "error": "*65536*"})
	tooLarge := xcapCall(t, server, 413, "PUT", northByID, harness.GroupType, strings.Repeat(" ", 65<<10))
	needInOrder(t, tooLarge.Body, "65536")
	long := harness.Header{Name: "Subject", Value: strings.Repeat(".", 72<<10)}
	if reply := server.Call("GET", "/healthz", "", "", long); reply.Status() != 431 {
		t.Errorf("long headers got %s", reply.Start)
	}
	for address, message := range map[string]string{
		server.SIP.String():                        "refused a SIP connection",
		strings.TrimPrefix(server.HTTP, "http://"): "*HTTP connections",
	} {
		var conns []net.Conn
		for range 5 {
			conns = append(conns, stall(t, address, ""))
		}
		// An earlier connection may still count against the limit, so the refused one need not be the fifth.
		closed := func(conn net.Conn) bool { return closedWithin(conn, time.Millisecond) }
		if !harness.Eventually(func() bool { return slices.ContainsFunc(conns, closed) }) || closed(conns[0]) {
			t.Errorf("%s does not keep its first connection and close a later one", address)
		}
		server.AwaitLog(harness.Fields{"level": "warn", "message": message})
		for _, conn := range conns {
			conn.Close()
		}
	}
}

// stalledPeers opens a connection that stalls at each stage. The map's key is the timeout after which the server must
// close them.
func stalledPeers(t *testing.T, server *harness.Server, publish string) map[time.Duration][]net.Conn {
	const halfAHello = "\x16\x03\x01\x02\x00\x01"
	web, sip, sips := strings.TrimPrefix(server.HTTP, "http://"), server.SIP.String(), server.SIPS.String()
	upload := fmt.Sprintf("PUT /xcap-root/%s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\n"+
		"Content-Type: %s\r\nContent-Length: 9000\r\n\r\n<group",
		northByID, web, server.AdminToken(), harness.GroupType)
	secure := tls.Client(stall(t, sips, ""), &tls.Config{RootCAs: server.Authority.Pool, ServerName: server.Domain})
	if _, err := io.WriteString(secure, publish[:50]); err != nil {
		t.Fatal(err)
	}
	return map[time.Duration][]net.Conn{
		10 * time.Second: {stall(t, web, ""), stall(t, web, upload[:50])},
		32 * time.Second: {
			stall(t, sip, ""), stall(t, sip, publish[:50]), stall(t, sip, publish[:len(publish)-9]),
			stall(t, sips, ""), stall(t, sips, halfAHello), secure,
		},
		2 * time.Minute: {stall(t, web, upload)},
	}
}

// The test measures no time. It checks that the other clients are served while the stalled peers are still connected.
func TestStalledPeersHoldNobodyUp(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, demoWith(map[string]string{"limits.http_requests": "2"}))
	north := harness.URI("fire-north")
	var watches []*harness.Subscription
	for _, transport := range []harness.Transport{harness.UDP, harness.TCP, harness.TLS} {
		silent := server.NewAgent(transport).NewClient("mcptt", "alice", "silent")
		responsive := server.NewAgent(transport).NewClient("mcptt", "alice", "desk")
		silent.Answer("NOTIFY", 0)
		for range 10 {
			silent.Subscribe(silent.Watch(north))
		}
		watches = append(watches, responsive.Subscribe(responsive.Watch(north)))
	}
	bob := server.NewAgent(harness.TLS).NewClient("mcptt", "bob", "phone")
	var stalled map[time.Duration][]net.Conn
	for range 8 {
		stalled = stalledPeers(t, server, bob.Affiliate("0").String())
	}
	began := time.Now()
	bob.LogOn()
	for step := range 6 {
		want := harness.State{bob.User: {bob.ID}}
		groups := []string{north}
		if step%2 == 1 {
			want, groups = nil, nil
		}
		bob.Do(bob.Affiliate(fmt.Sprint(step), groups...), 200)
		for _, watch := range watches {
			for watch.Next(); !watch.Presence().State.Equal(want); {
				watch.Next()
			}
		}
		addMember(t, server, fmt.Sprint("guest", step))
	}
	for _, conn := range append(stalled[32*time.Second], stalled[2*time.Minute]...) {
		if closedWithin(conn, time.Millisecond) {
			t.Errorf("the others were served only once the stalled peer of %s had gone", conn.RemoteAddr())
		}
	}
	if *soakTime > 0 {
		for _, limit := range slices.Sorted(maps.Keys(stalled)) {
			for i, conn := range stalled[limit] {
				if !closedWithin(conn, time.Until(began.Add(limit+5*time.Second))) {
					t.Errorf("stalled peer %d is still connected after %v", i, limit)
				}
			}
		}
	}
}

func TestSilentConnectionsLeaveFilesForOthers(t *testing.T) {
	t.Parallel()
	server := harness.Start(t, harness.Options{Demo: true, OpenFiles: 128})
	server.AwaitLog(harness.Fields{"message": "*open files*"})
	for range 200 {
		stall(t, server.SIP.String(), "")
	}
	server.AwaitLog(harness.Fields{"message": "refused a SIP connection", "error": "*ulimit -n*"})
	addMember(t, server, "guest") // on a new HTTP connection
}
