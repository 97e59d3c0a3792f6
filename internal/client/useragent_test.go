package client

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"

	"mcxd/internal/mc/service"
)

const testTimeout = 30 * time.Second

// peer is the server's end of one client's socket. It uses no SIP library.
type peer struct {
	t      *testing.T
	client *Client
	lines  lineChannel // what the client prints
	conn   net.Conn
	reader *textproto.Reader
}

type lineChannel chan string

func (c lineChannel) Write(text []byte) (int, error) {
	c <- strings.TrimSpace(string(text))
	return len(text), nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newPeer(t *testing.T, config Config) *peer {
	t.Parallel()
	udp, tcp, err := listen(netip.MustParseAddr("127.0.0.1"))
	if err != nil {
		t.Fatal(err)
	}
	defer tcp.Close()
	p := &peer{t: t, lines: make(lineChannel, 2000)}
	config.Server, config.User, config.Timeout, config.Out = tcp.Addr().String(), "sip:a@x", testTimeout, p.lines
	p.client = must(Dial(t.Context(), config))
	t.Cleanup(func() {
		if err := p.client.Close(); err != nil {
			t.Error(err)
		}
	})
	if config.Transport == TCP {
		udp.Close()
		p.use(must(tcp.Accept()))
	} else {
		p.use(udpPeer{udp, net.UDPAddrFromAddrPort(p.client.agent.local)})
	}
	return p
}

type udpPeer struct {
	*net.UDPConn
	client net.Addr
}

func (u udpPeer) Write(data []byte) (int, error) { return u.WriteTo(data, u.client) }

func (p *peer) use(conn net.Conn) {
	p.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testTimeout))
	p.conn, p.reader = conn, textproto.NewReader(bufio.NewReaderSize(conn, 1<<16))
}

func (p *peer) write(text string) { must(io.WriteString(p.conn, text)) }

// read returns the headers of the next message, whose first line must have the prefix.
func (p *peer) read(prefix string) textproto.MIMEHeader {
	p.t.Helper()
	first, headers := must(p.reader.ReadLine()), must(p.reader.ReadMIMEHeader())
	must(p.reader.R.Discard(must(strconv.Atoi(headers.Get("Content-Length")))))
	if strings.HasPrefix(prefix, "SIP/2.0") && strings.HasPrefix(first, "SUBSCRIBE") {
		return p.read(prefix) // A slow machine has caused a retransmission.
	}
	if !strings.HasPrefix(first, prefix) {
		p.t.Fatalf("the client sent %q, want %q", first, prefix)
	}
	return headers
}

func (p *peer) respond(request textproto.MIMEHeader, status string, more ...string) {
	text := "SIP/2.0 " + status + "\r\nTo: <sip:mcptt@x>;tag=server\r\n" + strings.Join(append(more, ""), "\r\n")
	for _, name := range []string{"Via", "From", "Call-ID", "CSeq"} {
		text += name + ": " + request.Get(name) + "\r\n"
	}
	p.write(text + "Content-Length: 0\r\n\r\n")
}

func (p *peer) needLine(want string) {
	p.t.Helper()
	select {
	case got := <-p.lines:
		if !strings.Contains(got, want) {
			p.t.Fatalf("the client printed %.300q, want %q", got, want)
		}
	case <-time.After(testTimeout):
		p.t.Fatalf("the client did not print %q", want)
	}
}

// start runs a command in the background.
func (p *peer) start(line string) <-chan error {
	result := make(chan error, 1)
	go func() { result <- p.client.Do(context.Background(), must(Parse(line, "x"))) }()
	return result
}

func (p *peer) needResult(result <-chan error, want string) {
	p.t.Helper()
	if got := fmt.Sprint(<-result); !strings.HasSuffix(got, want) {
		p.t.Fatalf("the command returned %q, want %q", got, want)
	}
}

// subscribed has the client watch the user b, and returns the subscription's Call-ID.
func (p *peer) subscribed() string {
	result := p.start("watch b")
	subscribe := p.read("SUBSCRIBE sip:mcptt@x ")
	p.respond(subscribe, "200 OK")
	p.write(notify(subscribe.Get("Call-ID"), 1, 0))
	p.read("SIP/2.0 200 ")
	p.needLine("b is affiliated to g1.")
	p.needResult(result, "<nil>")
	return subscribe.Get("Call-ID")
}

func serverRequest(method, callID string, cseq int, contentType, body string) string {
	return fmt.Sprintf("%[1]s sip:a@x SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:9;branch=z9hG4bK%[2]s.%[3]d\r\n"+
		"From: <sip:mcptt@x>;tag=server\r\nTo: <sip:a@x>\r\nCall-ID: %[2]s\r\nCSeq: %[3]d %[1]s\r\n"+
		"Content-Type: %[4]s\r\nContent-Length: %[5]d\r\n\r\n%[6]s", method, callID, cseq, contentType, len(body), body)
}

// notify names its CSeq in a group's ID, after that many spaces.
func notify(callID string, cseq, padding int) string {
	return serverRequest("NOTIFY", callID, cseq, "application/pidf+xml", fmt.Sprintf(
		`<presence xmlns="%s" xmlns:m="%s">%s<tuple id="a"><status>`+
			`<m:affiliation group="sip:g%d.@x"/></status></tuple></presence>`,
		pidfNS, service.MCPTT.Names().PresenceNS, strings.Repeat(" ", padding), cseq))
}

func alert(user string) string {
	return serverRequest("MESSAGE", user, 1, service.MCPTT.Names().InfoType,
		"<a><alert-ind>true</alert-ind><mcptt-calling-user-id>"+user+"</mcptt-calling-user-id></a>")
}

func TestBackToBackNotifiesArriveInOrder(t *testing.T) {
	p := newPeer(t, Config{Transport: TCP})
	const last = 1000
	callID, all := p.subscribed(), ""
	for cseq := 2; cseq <= last; cseq++ {
		all += notify(callID, cseq, 0)
	}
	go io.WriteString(p.conn, all) //nolint:errcheck // A failure shows as a missing response.
	for cseq := 2; cseq <= last; cseq++ {
		if got := p.read("SIP/2.0 200 ").Get("CSeq"); got != fmt.Sprint(cseq, " NOTIFY") {
			t.Fatalf("response %d is for %s", cseq, got)
		}
		p.needLine(fmt.Sprintf("affiliated to g%d.", cseq))
	}
}

func TestLargeNotifiesArrive(t *testing.T) {
	for _, transport := range []Transport{UDP, TCP} {
		t.Run(string(transport), func(t *testing.T) {
			p := newPeer(t, Config{Transport: transport})
			callID := p.subscribed()
			p.write(notify(callID, 2, 60_000))
			p.read("SIP/2.0 200 ")
			p.needLine("affiliated to g2.")
			if transport == UDP { // RFC 3261 18.1.1
				p.use(must(net.Dial("tcp", p.client.agent.local.String())))
			}
			p.write(notify(callID, 3, 8<<20) + notify(callID, 4, 0))
			p.needLine("affiliated to g3.")
			p.needLine("affiliated to g4.")
		})
	}
}

func TestSizeLimitIsOnlyTheClients(t *testing.T) {
	if own, other := newParser().MaxMessageLength, sip.NewParser().MaxMessageLength; other != 65535 || own <= other {
		t.Errorf("the client's parser accepts %d bytes, and any other %d", own, other)
	}
}

func TestRetransmittedRequestIsAnsweredAgainAndPrintedOnce(t *testing.T) {
	p := newPeer(t, Config{})
	p.write(alert("bob"))
	first := p.read("SIP/2.0 200 ").Get("To")
	p.write(alert("bob"))
	if again := p.read("SIP/2.0 200 ").Get("To"); again != first || !strings.Contains(first, ";tag=") {
		t.Errorf("the To headers are %s and %s", first, again)
	}
	p.write(alert("carol"))
	p.needLine("from bob")
	p.needLine("from carol")
}

func TestBadRequestKeepsTheConnection(t *testing.T) {
	p := newPeer(t, Config{Transport: TCP})
	for i, c := range []struct{ old, new, reason string }{
		{"From: <sip:mcptt@x>", "From: <", "the From header cannot be parsed"},
		{"To: <sip:a@x>\r\n", "", "there is no To header"},
		{"Call-ID: ", "Call-ID: a\n", "the Call-ID header cannot be parsed"},
		{"CSeq: 1", "CSeq: one", "the CSeq header cannot be parsed"},
		{"CSeq:", "Subject: \x1b[2J\r\nCSeq:", `the "Subject" header has a control character`},
	} {
		p.write(strings.Replace(alert(strconv.Itoa(i)), c.old, c.new, 1))
		p.read("SIP/2.0 400 ")
		p.needLine("cannot read a MESSAGE of the server: " + c.reason)
	}
	p.write(notify("unknown", 1, 0))
	p.read("SIP/2.0 481 ")
	p.write(strings.NewReplacer("Call-ID:", "i:", "To: <sip:a@x>", "t: <sip:a@x>;TAG=1").Replace(alert("bob")))
	if to := p.read("SIP/2.0 200 ").Get("To"); to != "<sip:a@x>;tag=1" {
		t.Errorf("the To header is %s", to)
	}
	p.needLine("from bob")
}

func TestInviteDialog(t *testing.T) {
	p := newPeer(t, Config{Password: "secret", PSI: "sip:ptt@x"})
	result := p.start("emergency g")
	lost, invite := p.read("INVITE sip:ptt@x "), p.read("INVITE ")
	if lost.Get("Via") != invite.Get("Via") {
		t.Fatalf("the retransmission has the Via %s, not %s", invite.Get("Via"), lost.Get("Via"))
	}
	p.respond(invite, "407 Proxy Authentication Required",
		`Proxy-Authenticate: Digest realm="x", nonce="1", algorithm=AKAv1-MD5`,
		`Proxy-Authenticate: Digest realm="x", nonce="2"`)
	// next skips the retransmissions that a slow machine may cause.
	next := func(cseq string) textproto.MIMEHeader {
		for {
			if headers := p.read(""); headers.Get("CSeq") == cseq {
				return headers
			}
		}
	}
	next("1 ACK")
	if invite = next("2 INVITE"); !strings.Contains(invite.Get("Proxy-Authorization"), `nonce="2"`) {
		t.Errorf("the credentials are %q", invite.Get("Proxy-Authorization"))
	}
	accept := func() {
		p.respond(invite, "200 OK", `m: <sip:call@x>;a="b;c"`, `Record-Route: <sip:far@x;lr>, "N" <sip:near@x;lr>;p`)
	}
	accept()
	ack, bye := next("2 ACK"), next("3 BYE")
	if got := strings.Join(bye.Values("Route"), ", "); got != `"N" <sip:near@x;lr>;p, <sip:far@x;lr>` {
		t.Errorf("the route set is %s", got)
	}
	accept()
	if again := next("2 ACK"); again.Get("Via") != ack.Get("Via") || ack.Get("Via") == invite.Get("Via") {
		t.Errorf("the Via headers are %s, %s and %s", invite.Get("Via"), ack.Get("Via"), again.Get("Via"))
	}
	p.respond(bye, "200 OK")
	p.needResult(result, "<nil>")
}

func TestEndOfTheConnectionIsExplained(t *testing.T) {
	t.Run("after a response", func(t *testing.T) {
		p := newPeer(t, Config{Transport: TCP})
		result := p.start("position 1 2")
		p.respond(p.read("MESSAGE "), "513 Message Too Large", `Warning: 399 x "over \"1\" byte"`)
		p.conn.Close()
		p.needResult(result, `refused with 513 Message Too Large: over "1" byte`)
		p.needResult(p.start("wait"), errServerClosed.Error())
		p.needResult(p.start("position 1 2"), errServerClosed.Error())
	})
	t.Run("instead of a response", func(t *testing.T) {
		p := newPeer(t, Config{Transport: TCP})
		result := p.start("position 1 2")
		p.read("MESSAGE ")
		p.conn.Close()
		p.needResult(result, "(the server has closed the connection): check --server and --transport")
	})
	t.Run("too large", func(t *testing.T) {
		p := newPeer(t, Config{Transport: TCP, Wire: true})
		p.write("NOTIFY sip:a@x SIP/2.0\r\nContent-Length: 99000000\r\n\r\n")
		p.needLine("< Content-Length: 99000000")
		p.needResult(p.start("wait"), errUnparsable.Error())
	})
}

func TestWireMasksASecretThatIsSplitBetweenReads(t *testing.T) {
	client, server := net.Pipe()
	defer client.Close()
	out := make(lineChannel, 10)
	conn := &connection{
		Conn: client, trace: (&Client{config: Config{Out: out}}).printMessage, framer: newParser().NewSIPStream(),
	}
	const message = "SIP/2.0 200 OK\r\nauthorization:  Bearer secret\r\nl: 0\r\n\r\n"
	go func() {
		defer server.Close()
		for _, b := range []byte(message + "\r\n\r\n" + message) {
			must(server.Write([]byte{b}))
		}
	}()
	must(io.Copy(io.Discard, conn))
	const want = "< SIP/2.0 200 OK\n< authorization:  Bearer ******\n< l: 0"
	if len(out) != 2 {
		t.Fatalf("it printed %d messages", len(out))
	}
	if first, second := <-out, <-out; first != want || second != want {
		t.Errorf("it printed %q and %q", first, second)
	}
}
