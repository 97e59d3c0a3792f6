package sip

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	trustedHost   = "127.0.0.1"
	untrustedHost = "127.0.0.2"
)

func (r *testServer) both(host, user string) []*testClient {
	return []*testClient{r.udp(host, user), r.tcp(host, user)}
}

// Each is answered on the same socket, so a connection also outlives them all.
func TestBadRequestsAreRefusedWithTheCause(t *testing.T) {
	r := newTestServer(t)
	for _, p := range r.both(trustedHost, ana) {
		edited := func(from, to string) string { return strings.Replace(p.request("INFO"), from, to, 1) }
		for _, c := range []struct{ request, status, cause string }{
			{p.request("INFO", "From:"), "400", "no From"},
			{p.request("INFO", "To:"), "400", "no To"},
			{p.request("INFO", "Call-ID:"), "400", "no Call-ID"},
			{p.request("INFO", "CSeq:"), "400", "no CSeq"},
			{p.request("INFO", "Via:"), "400", "no Via"},
			{p.request("INFO", "Via: nonsense"), "400", "Via header"},
			{p.request("INFO", "f: <sip:x@y>"), "400", "more than one From"},
			{p.request("INFO", "From: <sip:ana@mc.example"), "400", "From header"},
			{p.request("INFO", "CSeq: 1 BYE"), "400", "CSeq header says BYE"},
			{p.request("INFO", "CSeq: x INFO"), "400", "CSeq header"},
			{p.request("INFO", "Expires: -1"), "400", "Expires"},
			{p.request("INFO", "Subject: a\x00b"), "400", "control character"},
			{p.request("INFO", "Subject: a\nInjected: b"), "400", "LF"},
			{p.request("INFO", "P-Asserted-Identity: <sip:ana@mc.example:99999>"), "400", "port"},
			{p.request("INFO", "P-Asserted-Identity: <sip:>"), "400", "no URI"},
			{p.request("INFO", "", "text"), "400", "no Content-Type"},
			{p.request("INFO", "c: multipart/mixed", "", "x"), "400", "no boundary"},
			{p.request("INFO", "c: multipart/mixed;boundary=b", "", "--b", "", "x"), "400", "does not end"},
			{p.request("INFO", "c: text/plain", "e: gzip", "", "x"), "415", "Content-Encoding"},
			{p.request("INFO", "Require: 100rel"), "420", "Require"},
			{p.request("BYE"), "405", "BYE"},
			{p.request("DANCE"), "501", "DANCE"},
			{p.request("CANCEL"), "481", "INVITE"},
			{p.request("NOTIFY"), "481", "subscription"},
			{p.request("SUBSCRIBE"), "489", "no Event"},
			{p.request("PUBLISH", "o: dialog"), "489", "dialog"},
			{p.request("PUBLISH", "o: board"), "400", "needs a body"},
			{p.request("SUBSCRIBE", "o: board", "Contact:"), "400", "no Contact"},
			{p.request("SUBSCRIBE", "o: board", "Contact: <tel:+1>"), "403", "Contact"},
			{p.request("SUBSCRIBE", "o: board", "Accept: text/html"), "406", "text/plain"},
			{p.request("REGISTER", "Contact: *"), "400", "Expires: 0"},
			{p.request("REGISTER", "Contact: <sip:a@127.0.0.1>;expires=soon"), "400", "expires"},
			{p.request("INFO", "Subject: panic"), "500", "log"},
			{edited("SIP/2.0\r", "SIP/3.0\r"), "505", "SIP/3.0"},
			{edited("sip:psi@mc.example", "http://mc.example"), "416", "Request-URI"},
			{edited(" sip:psi@mc.example SIP/2.0", ""), "400", "first line"},
			{edited("\r\nTo:", "\r\nno colon\r\nTo:"), "400", "cannot be parsed"},
		} {
			p.write(c.request)
			want(t, p.next("SIP/2.0 "+c.status), "Warning", c.cause)
		}
	}
	if history := r.testApp.history(); history != "" {
		t.Errorf("a bad request reached the application: %s", history)
	}
}

func TestOptionsAnd405ListWhatIsServed(t *testing.T) {
	p := newTestServer(t).udp(untrustedHost, ana)
	options := p.do(200, "OPTIONS")
	want(t, options, "Allow-Events", "board")
	for _, m := range []*wireMessage{options, p.do(405, "INVITE")} {
		want(t, m, "Allow", "INFO, NOTIFY, OPTIONS, PUBLISH, REGISTER, SUBSCRIBE")
	}
}

func TestUnusualSpellingsAreUnderstood(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	p.write("SUBSCRIBE sip:psi@mc.example SIP/2.0\r\nv: SIP / 2.0 / UDP " + p.local() + " ; BRANCH = z9hG4bKx\r\n" +
		"f: \"A; <b>, c\" <sip:%61na@MC.example>; TAG = 7\r\nt: sip:psi@mc.example\r\n" +
		"i: c\r\ncseq:\t1\r\n SUBSCRIBE\r\n" +
		"m: sip:device@" + p.local() + ";+g.x=\"a;b, c\"\r\nO: Board ; id=4\r\n" +
		"p-asserted-identity: <tel:+1-555>, \"x,y\" <sip:%61na@MC.example>\r\n\r\n")
	want(t, p.next("SIP/2.0 200"), "Expires", "3600")
	notify := p.notified("empty")
	want(t, notify, "Event", "board;id=4")
	want(t, notify, "To", `"A; <b>, c" <sip:%61na@MC.example>; TAG = 7`)
	want(t, p.do(200, "INFO", `P-Asserted-Identity: <tel:+1-555>, "x,y" <sip:%61na@MC.example>`), "Sender", ana)
}

func TestRetransmissionIsAnsweredButNotServedAgain(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	request := p.request("INFO", "Subject: once")
	p.write(request)
	first := p.next("SIP/2.0 200")
	p.write(request)
	want(t, p.next("SIP/2.0 200"), "To", first.Get("To"))
	if history := r.testApp.history(); history != "INFO once" {
		t.Errorf("served: %s", history)
	}
}

func TestResponseFollowsViaAndRport(t *testing.T) {
	r := newTestServer(t)
	p, other := r.udp(trustedHost, ana), r.udp(trustedHost, ana)
	_, port, _ := net.SplitHostPort(p.local())
	response := p.do(200, "OPTIONS", "Via: SIP/2.0/UDP phone.invalid:9;rport;branch=z9hG4bKa")
	want(t, response, "Via", ";received=127.0.0.1;rport="+port)
	other.write(other.request("OPTIONS", "Via: SIP/2.0/UDP phone.invalid:"+port+";branch=z9hG4bKb"))
	want(t, p.next("SIP/2.0 200"), "Via", "branch=z9hG4bKb;received=127.0.0.1")
}

func TestOneSendersRequestsKeepTheirOrder(t *testing.T) {
	r := newTestServer(t)
	p := r.tcp(trustedHost, ana)
	var stream strings.Builder
	for range 500 {
		stream.WriteString(p.request("PUBLISH", "Event: board", "Content-Type: text/plain", "", "x"))
	}
	p.write(stream.String())
	for i := range 500 {
		if got := p.next("SIP/2.0 200").cseq(); got != i+1 {
			t.Fatalf("response %d has CSeq %d", i+1, got)
		}
	}
}

func TestFramingHoldsHoweverTheBytesAreSplit(t *testing.T) {
	p := newTestServer(t).tcp(trustedHost, ana)
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 40 {
		stream := p.request("INFO", "Subject: folded\r\n line", "c: text/plain", "", "body\r\n\r\nmore") +
			"\r\n\r\n" + p.request("INFO")
		for stream != "" {
			n := min(len(stream), 1+random.IntN(1+round*round))
			p.write(stream[:n])
			stream = stream[n:]
		}
		answers, pongs := 0, 0
		for range 3 {
			if m := p.next(""); m.first == "" {
				pongs++
			} else if strings.HasPrefix(m.first, "SIP/2.0 200") {
				answers++
			}
		}
		if answers != 2 || pongs != 1 {
			t.Fatalf("round %d: %d answers and %d pongs", round, answers, pongs)
		}
	}
}

func TestKeepAlivesOnUDP(t *testing.T) {
	p := newTestServer(t).udp(untrustedHost, ana)
	p.write("\r\n\r\n")
	if m := p.next(""); m.first != "" {
		t.Errorf("the ping got %q", m.first)
	}
	const id = "\x21\x12\xa4\x42twelve bytes"
	p.write("\x00\x01\x00\x00" + id)
	got := make([]byte, 32)
	if _, err := io.ReadFull(p.in, got); err != nil {
		t.Fatal(err)
	}
	port := p.conn.LocalAddr().(*net.UDPAddr).Port ^ 0x2112
	want := "\x01\x01\x00\x0c" + id + "\x00\x20\x00\x08\x00\x01" +
		string([]byte{byte(port >> 8), byte(port)}) + "\x5e\x12\xa4\x40"
	if string(got) != want {
		t.Errorf("STUN answer %x, want %x", got, want)
	}
}

func TestSizeLimits(t *testing.T) {
	r := newTestServer(t)
	sized := func(n int) []string { return []string{"c: text/plain", "", strings.Repeat("x", n)} }
	udp, tcp := r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	udp.do(200, "INFO", sized(60000)...)
	udp.write(strings.TrimSuffix(udp.request("INFO", sized(10)...), "x"))
	want(t, udp.next("SIP/2.0 400"), "Warning", "the body has 9 bytes")
	tcp.do(200, "INFO", sized(900000)...)
	want(t, tcp.do(513, "INFO", sized(1<<20)...), "Warning", strconv.Itoa(1<<20))
	tcp.write(strings.Replace(tcp.request("INFO"), "Content-Length: 0\r\n", "", 1))
	want(t, tcp.next("SIP/2.0 400"), "Warning", "no Content-Length")
	tcp.write(strings.Replace(tcp.request("INFO"), "Content-Length: 0", "Content-Length: many", 1))
	want(t, tcp.next("SIP/2.0 400"), "Warning", "Content-Length")
	if _, err := readWire(tcp.in); !errors.Is(err, io.EOF) {
		t.Errorf("a connection without framing stays open: %v", err)
	}
}

func TestConnectionLimit(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.MaxConnections = 1 })
	first := r.tcp(trustedHost, ana)
	first.do(200, "OPTIONS")
	second := r.tcp(trustedHost, ana)
	_ = second.conn.SetReadDeadline(time.Now().Add(testTimeout))
	if _, err := readWire(second.in); !errors.Is(err, io.EOF) {
		t.Errorf("the second connection: %v", err)
	}
	first.do(200, "OPTIONS")
}

func TestHalfClosedConnectionGetsItsAnswer(t *testing.T) {
	p := newTestServer(t).tcp(trustedHost, ana)
	p.write(p.request("PUBLISH", "Event: board", "c: text/plain", "", "x"))
	if err := p.conn.(*net.TCPConn).CloseWrite(); err != nil {
		t.Fatal(err)
	}
	p.next("SIP/2.0 200")
}

func TestFailedCommitIs503AndChangesNothing(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	r.disk.Fail(errors.New("disk full"))
	want(t, p.do(503, "PUBLISH", "Event: board", "c: text/plain", "", "lost"), "Retry-After", "5")
	r.disk.Fail(nil)
	p.subscribe()
	p.notified("empty")
}

func TestFullSenderQueueShedsLoadAndDelaysNobodyElse(t *testing.T) {
	r := newTestServer(t)
	slow, other := r.tcp(trustedHost, ana), r.tcp(trustedHost, ben)
	r.testApp.mu.Lock() // INFO handlers wait
	for range maxPerSender {
		slow.write(slow.request("INFO"))
	}
	if delay := slow.do(503, "INFO").Get("Retry-After"); delay != "" {
		t.Errorf("Retry-After: %s would silence a proxy for all its users", delay)
	}
	other.do(200, "OPTIONS")
	r.testApp.mu.Unlock()
	for range maxPerSender {
		slow.next("SIP/2.0 200")
	}
}

func TestCloseAnswersTheQueuedRequests(t *testing.T) {
	r := newTestServer(t)
	p, late := r.tcp(trustedHost, ana), r.udp(trustedHost, ben)
	r.testApp.mu.Lock()
	p.write(p.request("INFO") + p.request("OPTIONS", "From: <"+ben+">"))
	p.next("SIP/2.0 200") // the OPTIONS, so the INFO is queued
	closed := make(chan error)
	go func() { closed <- r.Close() }()
	eventually(t, "a 503 for a late request", func() bool {
		late.write(late.request("OPTIONS"))
		return strings.Contains(late.next("SIP/2.0 ").first, "503")
	})
	r.testApp.mu.Unlock()
	want(t, p.next("SIP/2.0 200"), "CSeq", "INFO")
	if err := <-closed; err != nil {
		t.Error(err)
	}
}

func TestMutatedRequestsNeverFailTheServer(t *testing.T) {
	r := newTestServer(t)
	p, probe := r.udp(untrustedHost, ana), r.udp(trustedHost, ben)
	p.register("ana-secret")
	seeds := []string{
		p.request("SUBSCRIBE", "Event: board;id=1", "Record-Route: <sip:127.0.0.2:9;lr>", "Expires: 0"),
		p.request("PUBLISH", "Event: board", "c: multipart/mixed;boundary=\"b\"", "",
			"--b", "Content-Type: text/plain", "", "x", "--b--"),
		p.request("REGISTER", `Contact: <sip:a@127.0.0.2:9>;+sip.instance="<urn:x>";expires=5`,
			`Authorization: Digest realm="mc.example", nonce="a", response="b"`),
	}
	random := rand.New(rand.NewPCG(3, 4))
	const marks = "\r\n :;,<>\"\\=@%[]/\x00\xff"
	for i := range 3000 {
		// rport keeps every answer at our own socket, whatever becomes of the Via's port.
		branch := fmt.Sprintf("rport;branch=z9hG4bK%d.", i)
		data := []byte(strings.Replace(seeds[i%len(seeds)], "branch=z9hG4bK", branch, 1))
		head := strings.Index(string(data), "\r\nFrom:")
		for range 1 + random.IntN(3) {
			data[head+2+random.IntN(len(data)-head-2)] = marks[random.IntN(len(marks))]
		}
		if p.write(string(data)); i%50 == 0 {
			probe.do(200, "OPTIONS")
		}
	}
	probe.do(200, "OPTIONS")
	if _, rest, found := strings.Cut(r.log.String(), `"level":"error"`); found {
		t.Errorf("the log has an error: %.2000s", rest)
	}
}
