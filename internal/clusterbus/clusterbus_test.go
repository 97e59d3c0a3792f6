package clusterbus

import (
	"crypto/tls"
	"net/netip"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/store"
	"mcxd/internal/test/pgtest"
)

type node struct {
	*Bus
	received chan string
}

func join(t *testing.T, url string, port uint16) node {
	t.Helper()
	st, err := store.OpenCluster(t.Context(), store.Cluster{
		URL: store.URL(url), Domain: "mcx.example", Role: "all", Lease: time.Minute, Log: zerolog.Nop(),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	b, err := Listen(Config{
		Store: st, Listen: netip.MustParseAddrPort("127.0.0.1:0"), Silence: time.Minute, Log: zerolog.Nop(),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = b.Close() })
	n := node{b, make(chan string, 8)}
	b.Handle(Inbound, func(_ Name, frame []byte) { n.received <- string(frame) })
	b.OnLink(func(to Name) { b.Send(to, Inbound, []byte("up")) }, func(Name) { n.received <- "down" })
	b.Announce(port, "", "")
	st.Start()
	b.Start()
	return n
}

func (n node) expect(t *testing.T, frames ...string) {
	t.Helper()
	for _, want := range frames {
		select {
		case got := <-n.received:
			if got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
		case <-time.After(time.Minute):
			t.Fatalf("%q did not come", want)
		}
	}
}

func TestFramesArriveInOrderUntilTheLinkEnds(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	a, b := join(t, url, 1), join(t, url, 2)
	a.expect(t, "up")
	b.expect(t, "up")
	a.Mention(Inbound, []byte("one"))
	a.Send(b.name, kinds, []byte("of a later build"))
	a.Broadcast(Inbound, []byte("two"))
	a.Mention(Inbound, []byte("three"))
	b.expect(t, "one", "two", "three")
	_ = a.Close()
	b.expect(t, "down")
}

func TestNodeOfAnotherClusterIsRefused(t *testing.T) {
	t.Parallel()
	own, other := join(t, pgtest.Database(t), 1), join(t, pgtest.Database(t), 2)
	if conn, err := tls.Dial("tcp", own.address.String(), other.tls); err == nil {
		conn.Close()
		t.Error("the dialler took another cluster's key")
	}
	careless := other.tls.Clone()
	careless.VerifyConnection = nil
	conn, err := tls.Dial("tcp", own.address.String(), careless)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if _, err := conn.Read(make([]byte, 1)); err == nil || err.Error() != "remote error: tls: bad certificate" {
		t.Errorf("the listener answered another cluster's key with %v", err)
	}
}
