package node

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/auth/token"
	"mcxd/internal/config"
	"mcxd/internal/lib/admission"
	"mcxd/internal/store"
	"mcxd/internal/test/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// settings has a new data folder and free ports, and then the variables.
func settings(t *testing.T, variables ...string) *config.Config {
	t.Helper()
	base := []string{"MCXD_DATA=" + t.TempDir(), "MCXD_SIP=127.0.0.1:0", "MCXD_HTTP=127.0.0.1:0"}
	cfg, _, err := config.Load(nil, append(base, variables...))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// startNode runs a node with one more handler, at /test/.
func startNode(t *testing.T, cfg *config.Config, handler http.HandlerFunc) (n *Node, stop func(timeout time.Duration)) {
	t.Helper()
	n = newNode(t.Context(), cfg, Options{Log: zerolog.Nop()})
	n.routes.mount("/test/", handler)
	var once sync.Once
	stop = func(timeout time.Duration) {
		once.Do(func() {
			if err := n.stop(timeout); err != nil {
				t.Error(err)
			}
		})
	}
	t.Cleanup(func() { stop(0) })
	if err := n.start(); err != nil {
		t.Fatal(err)
	}
	return n, stop
}

// send writes a request as it stands. The result waits for "STATUS body", or the error.
func send(t *testing.T, n *Node, request string) (answer func() string) {
	conn := must(net.Dial("tcp", n.listening.HTTP.String()))
	t.Cleanup(func() { conn.Close() })
	must(io.WriteString(conn, request+" HTTP/1.1\r\nHost: x\r\n\r\n"))
	return func() string {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return "no answer"
		}
		defer response.Body.Close()
		return fmt.Sprintf("%d %s", response.StatusCode, must(io.ReadAll(response.Body)))
	}
}

func contains(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestRequests(t *testing.T) {
	n, _ := startNode(t, settings(t), func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodDelete {
			panic("a fault")
		}
		must(io.WriteString(w, r.URL.EscapedPath()))
	})
	for request, want := range map[string]string{
		"GET /test/a//b/../c%2Fd": "200 /test/a//b/../c%2Fd",
		"GET http://x/test/a":     "200 /test/a",
		"GET /test":               "200 /test",
		"DELETE /test":            "no answer",
		"GET /healthz":            "200 ok",
		"GET /readyz":             "200 ok",
		"PUT /readyz":             "405 ",
		"GET /test?" + strings.Repeat("a", maxHeaderBytes+5000): "431 ",
	} {
		contains(t, send(t, n, request)(), want)
	}
	if err := n.store.Close(); err != nil {
		t.Fatal(err)
	}
	contains(t, send(t, n, "GET /readyz")(), "503 ")
	contains(t, send(t, n, "GET /healthz")(), "200 ")
}

func TestRouter(t *testing.T) {
	var routes router
	check := func(answers map[string]string) {
		for path, want := range answers {
			recorder := httptest.NewRecorder()
			routes.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
			contains(t, recorder.Body.String(), want)
		}
	}
	mount := func(path string) {
		routes.mount(path, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			must(io.WriteString(w, "<"+path+">"))
		}))
	}
	mount("/a/")
	mount("/a/b")
	check(map[string]string{
		"/a/b": "</a/b>", "/a/b/": "</a/>", "/a/../x": "</a/>", "/ab": "no such path", "/a%2Fb": "no such path",
	})
	mount("/")
	check(map[string]string{"/": "</>", "/ab": "</>", "/a/c": "</a/>"})
}

func TestShutdownFinishesRequests(t *testing.T) {
	var n *Node
	entered, draining := make(chan struct{}), make(chan struct{})
	n, stop := startNode(t, settings(t), func(w http.ResponseWriter, _ *http.Request) {
		close(entered)
		<-draining
		for { // until the listener has closed
			conn, err := net.Dial("tcp", n.listening.HTTP.String())
			if err != nil {
				break
			}
			conn.Close()
		}
		must(fmt.Fprint(w, "store error: ", n.store.Update(func(*store.Tx) error { return nil })))
	})
	n.onDrain(func(context.Context) error {
		close(draining)
		return nil
	})
	answer := send(t, n, "GET /test")
	<-entered
	stop(time.Minute)
	contains(t, answer(), "200 store error: <nil>")
}

func TestShutdownIsBounded(t *testing.T) {
	entered := make(chan struct{})
	n, stop := startNode(t, settings(t), func(http.ResponseWriter, *http.Request) {
		close(entered)
		<-t.Context().Done()
	})
	answer := send(t, n, "GET /test")
	<-entered
	stop(time.Millisecond)
	contains(t, answer(), "no answer")
}

func TestClosesInReverseDespiteErrors(t *testing.T) {
	n := newNode(t.Context(), nil, Options{Log: zerolog.Nop()})
	var order []int
	for i := range 3 {
		n.onClose(func() error {
			order = append(order, i)
			return io.ErrClosedPipe
		})
	}
	if err := n.stop(0); !errors.Is(err, io.ErrClosedPipe) || !slices.Equal(order, []int{2, 1, 0}) {
		t.Errorf("got %v in the order %v", err, order)
	}
}

func TestBrokenListenerFailsTheNode(t *testing.T) {
	n, _ := startNode(t, settings(t), nil)
	n.web[0].Close()
	contains(t, n.Wait().Error(), "serving HTTP on "+n.listening.HTTP.String())
}

func TestConnectionLimit(t *testing.T) {
	track := limitConnections(&admission.ConnLimiter{Limit: 1}, zerolog.Nop())
	admitted := func() (net.Conn, bool) {
		conn, _ := net.Pipe()
		track(conn, http.StateNew)
		return conn, conn.SetDeadline(time.Time{}) == nil
	}
	first, firstIn := admitted()
	second, secondIn := admitted()
	track(second, http.StateClosed)
	track(first, http.StateClosed)
	if _, thirdIn := admitted(); !firstIn || secondIn || !thirdIn {
		t.Errorf("admitted %v, %v, %v; want all but the second", firstIn, secondIn, thirdIn)
	}
}

func tlsVariables(section string, c testenv.Certificate, more ...string) []string {
	prefix := "MCXD_" + section + "_TLS_"
	variables := []string{prefix + "LISTEN=127.0.0.1:0", prefix + "CERT=" + c.CertFile, prefix + "KEY=" + c.KeyFile}
	return append(variables, more...)
}

func TestFailedStart(t *testing.T) {
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer taken.Close()
	authority := testenv.NewAuthority(t)
	server, busy := authority.Issue(t, "server"), taken.Addr().String()
	for want, variables := range map[string][]string{
		busy + " is in use: stop the program that has it, or choose another port with --http": {"MCXD_HTTP=" + busy},

		"choose another port with http.tls.listen": tlsVariables("HTTP", server, "MCXD_HTTP_TLS_LISTEN="+busy),
		"does not match": tlsVariables("HTTP", server, "MCXD_HTTP_TLS_KEY="+authority.KeyFile),
		"http.tls.client_ca: " + server.KeyFile: tlsVariables("HTTP", server,
			"MCXD_HTTP_TLS_CLIENT_CA="+server.KeyFile),
	} {
		cfg := settings(t, variables...)
		_, err := Start(t.Context(), cfg, Options{Log: zerolog.Nop()})
		contains(t, fmt.Sprint(err), want)
		if err := must(store.Open(cfg.Data, zerolog.Nop())).Close(); err != nil {
			t.Error(err)
		}
	}
}

func TestMemoryKeepsTheKeyAndWritesNoFile(t *testing.T) {
	cfg, options := settings(t), Options{Log: zerolog.Nop(), Memory: new(store.Memory)}
	first := must(Start(t.Context(), cfg, options))
	signed := must(first.Key().Issue(token.Grant{User: "sip:bob@mcx.example", Lifetime: time.Hour}))
	if err := errors.Join(first.Close(), first.Close()); err != nil {
		t.Fatal(err)
	}
	second := must(Start(t.Context(), cfg, options))
	defer second.Close()
	if _, err := second.verifier.Verify(signed); err != nil {
		t.Errorf("the second node refuses the first one's token: %v", err)
	}
	if files := must(os.ReadDir(cfg.Data)); len(files) > 0 {
		t.Errorf("the data folder has %v", files)
	}
}

func TestStartLeavesProcessSettingsAlone(t *testing.T) {
	processSettings := func() string {
		samples := []metrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/gomemlimit:bytes"}}
		metrics.Read(samples)
		return fmt.Sprintf("%d %d %p", samples[0].Value.Uint64(), samples[1].Value.Uint64(), slog.Default())
	}
	before, cfg := processSettings(), settings(t)
	if err := must(Start(t.Context(), cfg, Options{Log: NewLogger(cfg.Log, io.Discard)})).Close(); err != nil {
		t.Fatal(err)
	}
	if after := processSettings(); after != before || zerolog.TimeFieldFormat != time.RFC3339 {
		t.Errorf("the settings went from %s to %s, and the time format is %s", before, after, zerolog.TimeFieldFormat)
	}
}

func TestHTTPS(t *testing.T) {
	authority := testenv.NewAuthority(t)
	server, clientCA := authority.Issue(t, "server"), "MCXD_HTTP_TLS_CLIENT_CA="+authority.CertFile
	clients := []tls.Certificate{{}, authority.Issue(t, "known").TLS, testenv.NewAuthority(t).Issue(t, "unknown").TLS}
	for _, c := range []struct {
		variables []string
		admits    []bool // no certificate, a known one, one of another authority
	}{
		{nil, []bool{true, true, true}},
		{[]string{clientCA}, []bool{true, true, false}},
		{[]string{clientCA, "MCXD_HTTP_TLS_REQUIRE_CLIENT_CERT=true"}, []bool{false, true, false}},
	} {
		n, _ := startNode(t, settings(t, tlsVariables("HTTP", server, c.variables...)...), nil)
		for i, certificate := range clients {
			client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{
				RootCAs: authority.Pool,
				GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
					return &certificate, nil
				},
			}}}
			response, err := client.Get("https://" + n.listening.HTTPTLS.String() + "/healthz")
			if err == nil {
				response.Body.Close()
			}
			if (err == nil) != c.admits[i] {
				t.Errorf("%v, client %d: got %v", c.variables, i, err)
			}
		}
	}
}

func TestSIPTLS(t *testing.T) {
	authority := testenv.NewAuthority(t)
	ours, roots := authority.Issue(t, "server"), "MCXD_SIP_TLS_CA="+authority.CertFile
	load := func(variables ...string) (server, client *tls.Config) {
		section := settings(t, variables...).SIP.TLS
		files := must(newCertificates(zerolog.Nop()).addSection("sip.tls.", section.TLS, section.CA))
		return files.server(tls.RequireAndVerifyClientCert), files.client()
	}
	server, certified := load(tlsVariables("SIP", ours, roots, "MCXD_SIP_TLS_CLIENT_CA="+authority.CertFile)...)
	_, anonymous := load(roots)
	_, withoutRoots := load(tlsVariables("SIP", ours)...)

	listener := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer listener.Close()
	for client, want := range map[*tls.Config]string{
		certified: "<nil>", anonymous: "didn't provide a certificate", withoutRoots: "bad certificate",
	} {
		var dialing sync.WaitGroup
		dialing.Go(func() {
			if conn, err := tls.Dial("tcp", listener.Addr().String(), client); err == nil {
				t.Cleanup(func() { conn.Close() })
			}
		})
		conn := must(listener.Accept()).(*tls.Conn)
		contains(t, fmt.Sprint(conn.Handshake()), want)
		dialing.Wait()
		conn.Close()
	}
}

func TestHTTP2StreamsAreBounded(t *testing.T) {
	authority := testenv.NewAuthority(t)
	n, _ := startNode(t, settings(t, tlsVariables("HTTP", authority.Issue(t, "server"))...), nil)
	client := &tls.Config{RootCAs: authority.Pool, NextProtos: []string{"h2"}}
	conn, err := tls.Dial("tcp", n.listening.HTTPTLS.String(), client)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	frame := make([]byte, 256) // the server begins with SETTINGS, in which 3 is the limit on streams
	if size, err := conn.Read(frame); !strings.Contains(string(frame[:size]), "\x00\x03\x00\x00\x00\x08") {
		t.Errorf("the first frame is %x, %v", frame[:size], err)
	}
}
