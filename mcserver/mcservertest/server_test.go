package mcservertest

import (
	"fmt"
	"net"
	"runtime"
	"strings"
	"testing"

	"mcxd/internal/demo"
	"mcxd/internal/mc/document"
)

func TestServersShareNoState(t *testing.T) {
	t.Parallel()
	first, firstOptions := newSystem(t, Options{})
	second, secondOptions := newSystem(t, Options{})
	first.Server, second.Server = Start(t, firstOptions), Start(t, secondOptions)
	for _, d := range demo.Documents("mcx.example") {
		first.PutDocument(d.Path, d.Body)
	}
	const path = "/xcap-root/" + document.GroupAUID + "/global/byGroupID/sip:fire-north@mcx.example"
	for _, c := range []struct {
		at    *system
		token string
		want  int
	}{{first, first.Token("bob"), 200}, {second, second.AdminToken(), 404}, {second, first.AdminToken(), 401}} {
		if response := c.at.Call("GET", path, c.token, ""); response.Status() != c.want {
			t.Errorf("want %d, got:\n%s", c.want, response)
		}
	}
}

// This test is not parallel, so that no other server takes the port.
func TestCloseFreesThePort(t *testing.T) {
	s := Start(t, Options{})
	s.Close()
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.SIPAddr()))
	if err != nil {
		t.Fatal(err)
	}
	socket.Close()
}

// failingT records the failure that ends its goroutine.
type failingT struct {
	testing.TB
	failure chan string
}

func (f failingT) Fatalf(format string, args ...any) {
	f.failure <- fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestBadInputFailsTheTest(t *testing.T) {
	t.Parallel()
	const group = document.GroupAUID + "/users/sip:alice@mcx.example/a.xml"
	for want, use := range map[string]func(testing.TB){
		`Settings:1: unknown key "trusts"`: func(t testing.TB) { Start(t, Options{Settings: "trusts: []"}) },
		"must start with an AUID":          func(t testing.TB) { Start(t, Options{}).PutDocument("groups/a", "<a/>") },
		"not-well-formed":                  func(t testing.TB) { Start(t, Options{}).PutDocument(group, "<a") },
		"this system's own domain":         func(t testing.TB) { StartPartners(t, Options{}, Options{}) },
	} {
		f := failingT{t, make(chan string, 1)}
		go func() {
			use(f)
			f.failure <- "no failure"
		}()
		if got := <-f.failure; !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
