package ua

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	sipgo "github.com/emiago/sipgo/sip"
)

// Transport says how an Agent talks.
type Transport string

// The transports. On TCP and TLS an Agent also accepts connections at its Contact.
const (
	UDP       Transport = "udp"     // and refuses TCP, as SIPp does
	UDPAndTCP Transport = "udp+tcp" // sends by UDP, and accepts TCP too
	TCP       Transport = "tcp"
	TLS       Transport = "tls"
)

// Server is the server that an Agent talks to.
type Server interface {
	// NextHop returns the address to which a message is sent over a transport.
	NextHop(transport Transport, message string) netip.AddrPort
	// Token returns an access token for a user's MC ID.
	Token(user string) string
}

// Agent is a SIP endpoint on loopback. It answers every request, with 200
// (an INVITE with 180) unless Answer says otherwise, and queues each message
// until the test awaits it. It drops retransmissions and sends none.
type Agent struct {
	Addr      netip.AddrPort
	Transport Transport

	t       Reporter
	server  Server
	udp     *net.UDPConn
	tls     *tls.Config
	inbox   Queue[*Message]
	readers sync.WaitGroup

	mu       sync.Mutex
	conns    map[netip.AddrPort]net.Conn // those that it opened, by the server's address
	sockets  []io.Closer
	closed   bool
	arrivals int
	seen     map[string]bool
	answers  map[string]int
}

// NewAgent opens an agent on the server's IP address. secure is needed only for
// the transport TLS. The caller must Close the agent.
func NewAgent(t Reporter, server Server, transport Transport, secure *tls.Config) *Agent {
	t.Helper()
	a := &Agent{
		Transport: transport, t: t, server: server, tls: secure, conns: map[netip.AddrPort]net.Conn{},
		seen: map[string]bool{}, answers: map[string]int{"INVITE": 180, "ACK": 0},
	}
	check(t, a.listen())
	return a
}

// Use sends the agent's next messages to another server, such as another node of a cluster.
func (a *Agent) Use(server Server) { a.server = server }

// Via returns a Via value with a new branch.
func (a *Agent) Via() string {
	protocol := strings.ToUpper(string(a.Transport[:3]))
	return fmt.Sprintf("SIP/2.0/%s %s;rport;branch=z9hG4bK%s", protocol, a.Addr, Unique())
}

// Contact returns the agent's URI.
func (a *Agent) Contact() string {
	return fmt.Sprintf("sip:ue@%s;transport=%s", a.Addr, a.Transport[:3])
}

// Answer sets the status with which a method is answered from now on. 0 means no response.
func (a *Agent) Answer(method string, status int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.answers[method] = status
}

// Write sends any bytes, in one datagram or one write.
func (a *Agent) Write(text string) error {
	to := a.server.NextHop(a.Transport, text)
	if a.udp != nil {
		_, err := a.udp.WriteToUDPAddrPort([]byte(text), to)
		return err
	}
	conn, err := a.connection(to)
	if err == nil {
		_, err = io.WriteString(conn, text)
	}
	return err
}

// Try sends a request and waits for its final response, until ctx ends. It
// never fails the test, so any goroutine may call it.
func (a *Agent) Try(ctx context.Context, request *Message) (*Message, error) {
	if err := a.Write(request.String()); err != nil {
		return nil, err
	}
	response, ok := a.inbox.Take(ctx, func(m *Message) bool {
		return m.Status() != 0 && m.Get("Call-ID") == request.Get("Call-ID") && m.CSeq() == request.CSeq()
	})
	if !ok {
		return nil, fmt.Errorf("no response to:\n%s", request)
	}
	return response, nil
}

// TryRepeating is Try for a path that loses datagrams. It retransmits the
// request at that interval until it is answered.
func (a *Agent) TryRepeating(request *Message, interval time.Duration) (response *Message, err error) {
	Eventually(func() bool {
		ctx, cancel := context.WithTimeout(context.Background(), interval)
		defer cancel()
		response, err = a.Try(ctx, request)
		return err == nil
	})
	return response, err
}

// Exchange sends a request and returns its final response.
func (a *Agent) Exchange(request *Message) *Message {
	a.t.Helper()
	response, err := a.Try(context.Background(), request)
	check(a.t, err)
	return response
}

// Await removes and returns the first message that matches. what names it in the failure if none comes.
func (a *Agent) Await(what string, match func(*Message) bool) *Message {
	a.t.Helper()
	m, ok := a.inbox.Take(context.Background(), match)
	if !ok {
		a.t.Fatalf("no %s came; waiting instead: %v", what, a.Waiting())
	}
	return m
}

// Waiting lists the messages that are still queued. A keep-alive's answer is a
// message with no text.
func (a *Agent) Waiting() []*Message { return a.inbox.All() }

// Discard drops the messages that Waiting lists.
func (a *Agent) Discard() { a.inbox.Drop(func(*Message) bool { return true }) }

// ShowRetransmissions makes the agent queue the next retransmission of each request that it has received so far.
func (a *Agent) ShowRetransmissions() {
	a.mu.Lock()
	defer a.mu.Unlock()
	clear(a.seen)
}

// receive answers before it queues, so that the test's next request follows the answer.
func (a *Agent) receive(text string, over Transport, accepted bool, reply func(string)) {
	m := &Message{}
	if text != "\r\n" {
		m = Parse(text)
		// A 400 may echo the headers that the server rejected, and sipgo has a limit on size.
		if _, err := sipgo.ParseMessage([]byte(text)); err != nil && m.Status() != 400 && len(text) < 1<<16 {
			a.t.Errorf("sipgo cannot parse (%v):\n%s", err, text)
		}
	}
	a.mu.Lock()
	a.arrivals++
	m.Arrival, m.Over, m.Accepted = a.arrivals, over, accepted
	status, chosen := a.answers[m.Method()]
	repeated := false
	if m.Method() != "" || strings.HasSuffix(m.Get("CSeq"), " INVITE") {
		key := m.Start + Param(m.Get("Via"), "branch")
		repeated, a.seen[key] = a.seen[key], true
	}
	a.mu.Unlock()
	if !chosen {
		status = 200
	}
	if m.Method() != "" && status != 0 {
		reply(responseTo(m, status).String())
	}
	if !repeated && m.Status()/100 != 1 {
		a.inbox.Add(m)
	}
}

func responseTo(request *Message, status int) *Message {
	response := &Message{Start: fmt.Sprintf("SIP/2.0 %d Answered", status)}
	for _, name := range []string{"Via", "From", "To", "Call-ID", "CSeq"} {
		for _, value := range request.All(name) {
			if name == "To" && Param(value, "tag") == "" {
				value += ";tag=agent"
			}
			response.Add(name, value)
		}
	}
	return response.SetParts()
}
