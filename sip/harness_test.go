package sip

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/store"
)

const (
	ana = "sip:ana@mc.example"
	ben = "sip:ben@mc.example"
	// testTimeout is how long a test waits for something that must happen.
	testTimeout = 10 * time.Second
)

// testServer is a Server with testApp as its application.
type testServer struct {
	t      *testing.T
	config Config
	disk   *store.Memory
	log    syncBuffer

	*Server
	testApp *testApp
	extend  func(*Server)
}

type syncBuffer struct {
	mu sync.Mutex
	bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.String()
}

// newTestServer trusts 127.0.0.1, and not the other loopback addresses.
func newTestServer(t *testing.T, adjust ...func(*Config)) *testServer {
	return newTestServerWith(t, func(*Server) {}, adjust...)
}

// newTestServerWith lets a test add handlers.
func newTestServerWith(t *testing.T, extend func(*Server), adjust ...func(*Config)) *testServer {
	t.Parallel()
	r := &testServer{t: t, disk: &store.Memory{}, extend: extend}
	r.config = Config{
		Domain: "mc.example", Listen: "127.0.0.1:0", Trusted: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		Own:       []ident.URI{"sip:psi@mc.example"},
		Passwords: map[ident.URI]string{ana: "ana-secret", ben: "ben-secret"}, DigestAlgorithms: []string{"MD5"},
		MaxConnections: 64, MaxMessageSize: 1 << 20, MaxSubscriptions: 16, Log: zerolog.New(&r.log),
	}
	for _, f := range adjust {
		f(&r.config)
	}
	r.start()
	t.Cleanup(r.stop)
	return r
}

func quickTimers(c *Config) { c.t1 = 20 * time.Millisecond }

func (r *testServer) start() {
	var err error
	if r.Server, err = Listen(r.config, r.disk.Open()); err != nil {
		r.t.Fatal(err)
	}
	r.testApp = newTestApp(r.t, r.Server)
	r.extend(r.Server)
	r.Start()
}

func (r *testServer) stop() {
	if err := errors.Join(r.Close(), r.store.Close()); err != nil {
		r.t.Error(err)
	}
}

func (r *testServer) restart() {
	r.config.Listen = r.addr().String()
	r.stop()
	r.start()
}

func (r *testServer) addr() netip.AddrPort {
	plain, _ := r.Addrs()
	return plain
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	ticker := time.NewTicker(2 * time.Millisecond)
	defer ticker.Stop()
	for deadline := time.Now().Add(testTimeout); !holds(); <-ticker.C {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// wireMessage is a message as net/textproto reads it, which shares no code with the server.
type wireMessage struct {
	first string
	textproto.MIMEHeader
	body string
}

func readWire(in *bufio.Reader) (*wireMessage, error) {
	text := textproto.NewReader(in)
	first, err := text.ReadLine()
	if err != nil || first == "" {
		return &wireMessage{}, err // an empty line is a keep-alive's answer
	}
	m := &wireMessage{first: first}
	if m.MIMEHeader, err = text.ReadMIMEHeader(); err != nil {
		return nil, err
	}
	length, _ := strconv.Atoi(m.Get("Content-Length"))
	body := make([]byte, length)
	_, err = io.ReadFull(in, body)
	m.body = string(body)
	return m, err
}

func (m *wireMessage) cseq() int {
	n, _ := strconv.Atoi(strings.Fields(m.Get("CSeq"))[0])
	return n
}

// testClient is a client on one socket.
type testClient struct {
	t        *testing.T
	protocol string
	conn     net.Conn
	in       *bufio.Reader
	listener *net.TCPListener // on the same port as a UDP socket, for requests that move to TCP
	user     string
	requests int
}

// udp holds the TCP port of the same number too, so that no other test's
// listener gets the server's attempt to send a large request by TCP.
func (r *testServer) udp(host, user string) *testClient {
	for {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(host)})
		if err != nil {
			r.t.Fatal(err)
		}
		r.t.Cleanup(func() { listener.Close() })
		local := net.UDPAddrFromAddrPort(listener.Addr().(*net.TCPAddr).AddrPort())
		if conn, err := net.DialUDP("udp", local, net.UDPAddrFromAddrPort(r.addr())); err == nil {
			p := r.adopt("UDP", conn, user)
			p.listener = listener
			return p
		}
	}
}

func (r *testServer) tcp(host, user string) *testClient {
	conn, err := net.DialTCP("tcp", &net.TCPAddr{IP: net.ParseIP(host)}, net.TCPAddrFromAddrPort(r.addr()))
	if err != nil {
		r.t.Fatal(err)
	}
	return r.adopt("TCP", conn, user)
}

func (r *testServer) adopt(protocol string, conn net.Conn, user string) *testClient {
	r.t.Cleanup(func() { conn.Close() })
	return &testClient{t: r.t, protocol: protocol, conn: conn, in: bufio.NewReaderSize(conn, 1<<16), user: user}
}

// accept accepts the connection that the server opens to a client's listener.
func (r *testServer) accept(p *testClient) *testClient {
	r.t.Helper()
	_ = p.listener.SetDeadline(time.Now().Add(testTimeout))
	conn, err := p.listener.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	return r.adopt("TCP", conn, p.user)
}

func (p *testClient) local() string { return p.conn.LocalAddr().String() }

func (p *testClient) addr() netip.AddrPort { return netip.MustParseAddrPort(p.local()) }

// request builds a request. A line such as "To: x" replaces the default header,
// "To:" removes it, and what follows an empty line is the body.
func (p *testClient) request(method string, lines ...string) string {
	p.requests++
	headers := []string{
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=z9hG4bK%d", p.protocol, p.local(), p.requests),
		"From: <" + p.user + ">;tag=1", "To: <" + p.user + ">", "Call-ID: call-" + p.local(),
		fmt.Sprintf("CSeq: %d %s", p.requests, method), "Contact: <sip:device@" + p.local() + ">",
		"P-Asserted-Identity: <" + p.user + ">",
	}
	return compose(method+" sip:psi@mc.example SIP/2.0", headers, lines)
}

func compose(first string, headers, lines []string) string {
	var extra []string
	body := ""
	for i, line := range lines {
		if line == "" {
			body = strings.Join(lines[i+1:], "\r\n")
			break
		}
		name, value, _ := strings.Cut(line, ":")
		for at, h := range headers {
			if strings.HasPrefix(h, name+":") {
				headers = append(headers[:at], headers[at+1:]...)
				break
			}
		}
		if value != "" {
			extra = append(extra, line)
		}
	}
	return fmt.Sprintf("%s\r\n%s\r\nContent-Length: %d\r\n\r\n%s",
		first, strings.Join(append(headers, extra...), "\r\n"), len(body), body)
}

func (p *testClient) write(text string) {
	p.t.Helper()
	if _, err := io.WriteString(p.conn, text); err != nil {
		p.t.Fatal(err)
	}
}

// next reads a message whose first line starts with the prefix.
func (p *testClient) next(prefix string) *wireMessage {
	p.t.Helper()
	_ = p.conn.SetReadDeadline(time.Now().Add(testTimeout))
	m, err := readWire(p.in)
	if err != nil {
		p.t.Fatalf("waiting for %q: %v", prefix, err)
	}
	if !strings.HasPrefix(m.first, prefix) {
		p.t.Fatalf("got %q %v, want %q", m.first, m.MIMEHeader, prefix)
	}
	return m
}

func (p *testClient) do(status int, method string, lines ...string) *wireMessage {
	p.t.Helper()
	p.write(p.request(method, lines...))
	return p.next("SIP/2.0 " + strconv.Itoa(status))
}

func (p *testClient) answer(m *wireMessage, status int, lines ...string) {
	p.t.Helper()
	var headers []string
	for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
		headers = append(headers, name+": "+m.Get(name))
	}
	p.write(compose(fmt.Sprintf("SIP/2.0 %d Answer", status), headers, lines))
}

// notified reads and answers a NOTIFY with that body.
func (p *testClient) notified(body string) *wireMessage {
	p.t.Helper()
	m := p.next("NOTIFY ")
	if m.body != body {
		p.t.Fatalf("the NOTIFY has %.60q, want %.60q", m.body, body)
	}
	p.answer(m, 200)
	return m
}

func (p *testClient) publish(text string, lines ...string) *wireMessage {
	p.t.Helper()
	return p.do(200, "PUBLISH", append(lines, "Event: board", "Content-Type: text/plain", "", text)...)
}

// subscribe returns the header that puts a later request in the dialog.
func (p *testClient) subscribe(lines ...string) (inDialog string) {
	p.t.Helper()
	return "To: " + p.do(200, "SUBSCRIBE", append(lines, "Event: board")...).Get("To")
}

func want(t *testing.T, m *wireMessage, header, value string) {
	t.Helper()
	if got := strings.Join(m.Values(header), ", "); !strings.Contains(got, value) {
		t.Errorf("%s: %s is %q, want %q in it", m.first, header, got, value)
	}
}
