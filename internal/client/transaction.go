package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icholy/digest"
	"github.com/rs/zerolog"

	"mcxd/internal/lib/mask"
	"mcxd/internal/mc/ident"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/sipstack/sipobserver"
	"mcxd/internal/sipstack/transport"
)

// RFC 3261 17.1.1.1
const (
	t1 = 500 * time.Millisecond
	t2 = 4 * time.Second
)

func (c *Client) connect(ctx context.Context) error {
	server, err := sipmsg.ParseHostPort(c.config.Server)
	if err != nil {
		return fmt.Errorf("the server's address %q is not a host and a port such as 127.0.0.1:5060", c.config.Server)
	}
	if server.Port == 0 {
		server.Port = [...]uint16{transport.UDP: 5060, transport.TCP: 5060, transport.TLS: 5061}[c.config.Protocol]
	}
	remote, local, err := route(server)
	if err != nil {
		return fmt.Errorf("cannot reach %s: %w", c.config.Server, err)
	}
	c.layer, err = transport.Listen(transport.Config{
		Listen: netip.AddrPortFrom(local, 0).String(), ClientTLS: c.config.TLS, MaxConnections: 16, MaxMessage: 32 << 20,
		Log: zerolog.Nop(), Observer: wire{c}, Deliver: c.deliver, Drain: func(transport.Flow) {}, Closed: c.closed,
		Shed:   func([]byte, transport.Flow, bool) bool { return false },
		Unsent: func(_ []byte, err error) { c.say("cannot send: %v", err) },
	})
	if err != nil {
		return err
	}
	c.layer.Start()
	flow := transport.Flow{Remote: remote}
	if c.config.Protocol != transport.UDP {
		ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
		if flow, err = c.layer.Connect(ctx, c.config.Protocol, remote, server.Host); err != nil {
			return errors.Join(fmt.Errorf("cannot connect to %s by %s: %w", c.config.Server, c.config.Protocol, err), c.layer.Close())
		}
	}
	c.update(func() { c.flow = flow })
	return nil
}

// route finds the server's address, and ours towards it. It sends nothing there.
func route(server sipmsg.HostPort) (remote netip.AddrPort, local netip.Addr, err error) {
	address, err := net.ResolveUDPAddr("udp", net.JoinHostPort(server.Host, strconv.Itoa(int(server.Port))))
	if err != nil {
		return remote, local, err
	}
	probe, err := net.DialUDP("udp", nil, address)
	if err != nil {
		return remote, local, err
	}
	defer probe.Close()
	remote = netip.AddrPortFrom(address.AddrPort().Addr().Unmap(), server.Port)
	return remote, probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

func (c *Client) closed(flow transport.Flow) {
	c.update(func() {
		if flow == c.flow && c.lost == nil {
			c.lost = errors.New("the server has closed the connection")
		}
	})
}

// wire shows the messages, with their secrets masked.
type wire struct{ *Client }

func (w wire) Tracing() bool                     { return w.config.Wire }
func (wire) Answered(string, int, time.Duration) {}

func (w wire) Message(m sipobserver.Message) {
	data := slices.Clone(m.Data)
	mask.Mask(data)
	mark := map[bool]string{true: "> ", false: "< "}[m.Sent]
	var text strings.Builder
	for line := range strings.Lines(strings.TrimSpace(string(data))) {
		text.WriteString(strings.TrimRight(mark+printable(line), " ") + "\n")
	}
	w.print(text.String())
}

// dialog addresses a series of requests. Until it is confirmed, it is no more
// than a Call-ID and a CSeq.
type dialog struct {
	callID, from, to, target string
	routes                   []string
	cseq                     int
	confirmed                bool
}

func (c *Client) newDialog(to ident.URI) dialog {
	return dialog{callID: rand.Text(), from: "<" + string(c.config.Identity) + ">;tag=" + rand.Text()[:10], to: "<" + string(to) + ">", target: string(to)}
}

// confirm follows RFC 3261 12.1.2.
func (d *dialog) confirm(response *sipmsg.Message) {
	contact, _ := sipmsg.ParseAddress(response.Get("Contact"))
	d.to, d.target, d.routes, d.confirmed = response.Get("To"), cmp.Or(contact.URI, d.target), response.List("Record-Route"), true
	slices.Reverse(d.routes)
}

// request is what a procedure says of a SIP request.
type request struct {
	method  string
	headers []sipmsg.Header
	parts   []sipmsg.Part
}

func (r request) with(name, value string) request {
	r.headers = append(slices.Clip(r.headers), sipmsg.Header{Name: name, Value: value})
	return r
}

func (c *Client) build(d *dialog, r request, branch string) []byte {
	head := request{}.
		with("Via", fmt.Sprintf("SIP/2.0/%s %s;rport;branch=%s", c.flow.Protocol, c.layer.Local(c.flow), branch)).
		with("Max-Forwards", "70").with("From", d.from).with("To", d.to).with("Call-ID", d.callID).
		with("CSeq", strconv.Itoa(d.cseq)+" "+r.method)
	routes := d.routes
	if !d.confirmed && r.method != "REGISTER" {
		head = head.with("P-Preferred-Service", c.config.Service.Names().ICSI)
		c.update(func() { routes = c.route })
	}
	for _, route := range routes {
		head = head.with("Route", route)
	}
	if c.config.Assert {
		head = head.with("P-Asserted-Identity", "<"+string(c.config.Identity)+">")
	}
	m := &sipmsg.Message{Method: r.method, URI: d.target, Headers: append(head.headers, r.headers...)}
	return m.BytesWith(r.parts)
}

func newBranch() string { return "z9hG4bK" + rand.Text() }

// ErrRefused is in the error of a command to which the server said no.
var ErrRefused = errors.New("refused")

// refusal is a final response other than 2xx.
type refusal struct{ *sipmsg.Message }

func (r refusal) Unwrap() error { return ErrRefused }

func (r refusal) Error() string {
	text := fmt.Sprintf("refused with %d %s%s", r.Status, r.Reason, warnings(r.Message))
	if wait := r.Get("Retry-After"); wait != "" {
		text += " (Retry-After: " + wait + ")"
	}
	return printable(text)
}

// warnings gives the text of each Warning header, after a colon.
func warnings(m *sipmsg.Message) (all string) {
	for _, value := range m.List("Warning") {
		if _, quoted, ok := strings.Cut(value, `"`); ok {
			value = strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(strings.TrimSuffix(quoted, `"`))
		}
		all += ": " + value
	}
	return all
}

func refusedWith(err error, status int) bool {
	r, ok := errors.AsType[refusal](err)
	return ok && r.Status == status
}

// ask sends a request, answers its challenges, and gives the 2xx or a refusal.
func (c *Client) ask(ctx context.Context, d *dialog, r request) (*sipmsg.Message, error) {
	answered := map[int]bool{} // a proxy and then the server may each ask
	for {
		d.cseq++
		response, err := c.transact(ctx, d, r)
		switch {
		case err != nil:
			return nil, err
		case response.Status < 300:
			return response, nil
		case response.Status != 401 && response.Status != 407 || answered[response.Status]:
			return nil, refusal{response}
		case c.config.Password == "":
			return nil, fmt.Errorf("%w; give --password, --token or --login", refusal{response})
		}
		answered[response.Status] = true
		if r, err = c.authorise(r, d.target, response); err != nil {
			return nil, err
		}
	}
}

func (c *Client) authorise(r request, uri string, response *sipmsg.Message) (request, error) {
	asks, answers := "WWW-Authenticate", "Authorization"
	if response.Status == 407 {
		asks, answers = "Proxy-Authenticate", "Proxy-Authorization"
	}
	for _, h := range response.Headers {
		if challenge, err := digest.ParseChallenge(h.Value); h.Is(asks) && err == nil && digest.CanDigest(challenge) {
			credentials, err := digest.Digest(challenge, digest.Options{Method: r.method, URI: uri, Username: c.config.AuthName, Password: c.config.Password})
			if err != nil {
				return r, err
			}
			return r.with(answers, credentials.String()), nil
		}
	}
	return r, fmt.Errorf("%w; it offers no digest with MD5, SHA-256 or SHA-512-256", refusal{response})
}

// transact is a client transaction (RFC 3261 17.1).
func (c *Client) transact(ctx context.Context, d *dialog, r request) (*sipmsg.Message, error) {
	branch, responses := newBranch(), make(chan *sipmsg.Message, 8)
	c.update(func() { c.pending[branch] = responses })
	defer c.update(func() { delete(c.pending, branch) })
	ctx, cancel := context.WithTimeoutCause(ctx, c.config.Timeout,
		fmt.Errorf("no answer to %s from %s within %s: check --server and --transport", r.method, c.flow, c.config.Timeout))
	defer cancel()

	data, resend := c.build(d, r, branch), time.After(0)
	for pause := t1; ; {
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-resend:
			if err := c.layer.Send(c.flow, data); err != nil {
				return nil, fmt.Errorf("sending %s to %s: %w", r.method, c.flow, err)
			}
			if c.flow.Protocol == transport.UDP {
				resend, pause = time.After(pause), min(2*pause, t2)
			}
		case response := <-responses:
			switch {
			case r.method == "INVITE" && response.Status >= 200:
				return response, c.acknowledge(d, branch, response)
			case response.Status >= 200:
				return response, nil
			case r.method == "INVITE":
				resend = nil
			}
		}
	}
}

func (c *Client) acknowledge(d *dialog, branch string, response *sipmsg.Message) error {
	acked := *d
	if acked.to = response.Get("To"); response.Status < 300 {
		d.confirm(response)
		acked, branch = *d, newBranch()
	}
	ack := c.build(&acked, request{method: "ACK"}, branch)
	c.update(func() { c.acks[d.callID] = ack })
	return c.layer.Send(c.flow, ack)
}

func (c *Client) deliver(m *sipmsg.Message, flow transport.Flow) {
	vias := m.List("Via")
	if len(vias) == 0 {
		return
	}
	if m.Status == 0 {
		c.serve(m, flow, vias[0])
		return
	}
	via, _ := sipmsg.ParseVia(vias[0])
	c.mu.Lock()
	responses, ack := c.pending[via.Params.Get("branch")], c.acks[m.Get("Call-ID")]
	c.mu.Unlock()
	select {
	case responses <- m:
	default:
		if ack != nil && m.Status >= 200 && strings.HasSuffix(m.Get("CSeq"), "INVITE") {
			_ = c.layer.Send(flow, ack) // If this one is lost too, the server asks again.
		}
	}
}

// serve answers a request of the server's, and tells of it once.
func (c *Client) serve(m *sipmsg.Message, flow transport.Flow, via string) {
	if m.Method == "ACK" {
		return
	}
	response := &sipmsg.Message{}
	response.Status, response.Reason = c.verdict(m)
	for _, h := range m.Headers {
		if to, _ := sipmsg.ParseAddress(h.Value); h.Is("To") && !to.Params.Has("tag") {
			h.Value += ";tag=" + c.registration.callID[:10]
		}
		if slices.ContainsFunc([]string{"Via", "From", "To", "Call-ID", "CSeq"}, h.Is) {
			response.Headers = append(response.Headers, h)
		}
	}
	_ = c.layer.Send(flow, response.Bytes()) // as a lost datagram
	if _, again := c.heard.Add(via+m.Get("CSeq"), struct{}{}); !again && response.Status != 481 {
		if err := c.hear(m); err != nil {
			c.say("cannot read a %s of the server: %v", m.Method, err)
		}
	}
}

func (c *Client) verdict(m *sipmsg.Message) (status int, reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case m.Defect != nil:
		return 400, "Bad Request"
	case m.Method == "INVITE":
		return 480, "Temporarily Unavailable"
	case m.Method == "CANCEL", m.Method == "NOTIFY" && c.watches[m.Get("Call-ID")] == nil:
		return 481, "Call/Transaction Does Not Exist"
	case slices.Contains([]string{"NOTIFY", "MESSAGE", "OPTIONS", "INFO", "BYE"}, m.Method):
		return 200, "OK"
	}
	return 501, "Not Implemented"
}
