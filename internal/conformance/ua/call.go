package ua

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// SDPType is the media type of a session description.
const SDPType = "application/sdp"

// Call is a client's side of a group call, with real media sockets.
type Call struct {
	// Focus is the session identity, once the server has sent it.
	Focus string

	client  *Client
	streams []*stream
	dialog  []Header
}

// stream is speech or video. The client offers the codec under a payload type of
// its own, and keeps the server's when it answers.
type stream struct {
	kind, codec string
	number      int
	socket      *net.UDPConn
	relay       netip.AddrPort
}

// NewCall opens the sockets for a call.
func (c *Client) NewCall() *Call {
	c.t.Helper()
	call := &Call{client: c, streams: []*stream{{kind: "audio", codec: "AMR-WB/16000"}}}
	if c.Service == "mcvideo" {
		call.streams = append(call.streams, &stream{kind: "video", codec: "H264/90000"})
	}
	for i, s := range call.streams {
		var err error
		s.socket, err = net.ListenUDP("udp", &net.UDPAddr{IP: c.Addr.Addr().AsSlice()})
		check(c.t, err)
		c.t.Cleanup(func() { s.socket.Close() })
		s.number = 96 + (int(c.User[len("sip:")])+i)%32
	}
	return call
}

// Describe returns the client's SDP. An offer has the stream of floor or transmission control.
func (c *Call) Describe(offer bool) Part {
	address := "IN IP4 " + c.client.Addr.Addr().String()
	if c.client.Addr.Addr().Is6() {
		address = "IN IP6 " + c.client.Addr.Addr().String()
	}
	sdp := fmt.Sprintf("v=0\r\no=- 1 1 %[1]s\r\ns=-\r\nc=%[1]s\r\nt=0 0\r\n", address)
	for _, s := range c.streams {
		sdp += fmt.Sprintf("m=%s %d RTP/AVP %d\r\na=rtpmap:%[3]d %s\r\na=sendrecv\r\n",
			s.kind, s.socket.LocalAddr().(*net.UDPAddr).Port, s.number, s.codec)
		if s.kind == "video" {
			sdp += fmt.Sprintf("a=fmtp:%d packetization-mode=1\r\n", s.number)
		}
	}
	if offer {
		sdp += fmt.Sprintf("m=application 9 udp %[1]s\r\na=fmtp:%[1]s mc_queueing;mc_priority=5\r\n",
			c.client.Service.Title())
	}
	return Part{SDPType, sdp}
}

// Invite returns the INVITE that starts the call or joins it.
func (c *Call) Invite(parts ...Part) *Message {
	m := c.client.Request("INVITE", parts...).Set("Contact", c.contact())
	for tag := range strings.SplitSeq(c.client.Service.FeatureTags()[1:], ";") {
		m.Add("Accept-Contact", "*;"+tag+";require;explicit")
	}
	return m
}

func (c *Call) contact() string {
	return "<" + c.client.Contact() + ">" + c.client.Service.FeatureTags()
}

// Request returns a request within the call.
func (c *Call) Request(method string, parts ...Part) *Message {
	m := c.client.Request(method, parts...).Set("Contact", c.contact()).Set("P-Preferred-Service", "")
	m.Start = method + " " + c.Focus + " SIP/2.0"
	for _, h := range c.dialog {
		m.Set(h.Name, h.Value)
	}
	return m
}

// Owns reports whether a message belongs to the call.
func (c *Call) Owns(m *Message) bool {
	return len(c.dialog) > 0 && m.Get("Call-ID") == c.dialog[0].Value
}

// InInviteTransaction returns a request with an INVITE's branch: its CANCEL, or the ACK for a refusal.
func InInviteTransaction(method string, invite *Message) *Message {
	m := &Message{Start: method + strings.TrimPrefix(invite.Start, "INVITE")}
	for _, name := range []string{"Via", "From", "To", "Call-ID"} {
		m.Add(name, invite.Get(name))
	}
	return m.Add("CSeq", fmt.Sprint(invite.CSeq(), " ", method)).SetParts()
}

// Acknowledge sends the ACK for an INVITE's final response, and answers an SDP offer in it.
func (c *Call) Acknowledge(invite, response *Message) {
	c.client.t.Helper()
	ack := InInviteTransaction("ACK", invite).Set("To", response.Get("To"))
	if response.Status() == 200 {
		c.update(response, response.Get("From"), response.Get("To"))
		if ack = c.Request("ACK").Set("CSeq", ack.Get("CSeq")); !strings.Contains(invite.Body, "v=0") {
			ack.SetParts(c.Describe(false))
		}
	}
	check(c.client.t, c.client.Write(ack.String()))
}

// Respond sends the final response to the server's INVITE, and waits for the ACK.
func (c *Call) Respond(invite *Message, status int) {
	c.client.t.Helper()
	response := responseTo(invite, status)
	if status == 200 {
		c.update(invite, response.Get("To"), response.Get("From"))
		response.Set("Contact", c.contact()).SetParts(c.Describe(false))
	}
	check(c.client.t, c.client.Write(response.String()))
	c.client.Await("ACK", func(m *Message) bool {
		return m.Method() == "ACK" && m.Get("Call-ID") == invite.Get("Call-ID") && m.CSeq() == invite.CSeq()
	})
}

var connectionLine = regexp.MustCompile(`\nc=IN IP[46] (\S+)`)

// update reads the dialog and the media addresses from a message of the server.
func (c *Call) update(m *Message, local, remote string) {
	t := c.client.t
	t.Helper()
	focus, params, _ := strings.Cut(strings.TrimPrefix(m.Get("Contact"), "<"), ">")
	host := connectionLine.FindStringSubmatch(m.Body)
	if params != ";isfocus"+c.client.Service.FeatureTags() || c.Focus != "" && focus != c.Focus || host == nil {
		t.Fatalf("this needs SDP, and the session identity with isfocus and the feature tags:\n%s", m)
	}
	c.Focus, c.dialog = focus, []Header{{"Call-ID", m.Get("Call-ID")}, {"From", local}, {"To", remote}}
	for _, s := range c.streams {
		mediaLine := regexp.MustCompile(`\nm=` + s.kind + ` (\d+) RTP/AVP (\d+)`)
		if line := mediaLine.FindStringSubmatch(m.Body); line != nil {
			s.relay, _ = netip.ParseAddrPort(net.JoinHostPort(host[1], line[1]))
			s.number, _ = strconv.Atoi(line[2])
		}
	}
}

func (s *stream) packet(text string) string {
	return string([]byte{0x80, byte(s.number), 0, 1, 0, 0, 0, 2, 0, 0, 0, 3}) + s.kind + " " + text
}

// SendRTP sends an RTP packet on each stream.
func (c *Call) SendRTP(text string) {
	c.client.t.Helper()
	for _, s := range c.streams {
		_, err := s.socket.WriteToUDPAddrPort([]byte(s.packet(text)), s.relay)
		check(c.client.t, err)
	}
}

// ExpectRTP checks that the next packet of each stream has the text, under the
// client's own payload type, from the port that the server's SDP names.
func (c *Call) ExpectRTP(text string) {
	c.client.t.Helper()
	for _, s := range c.streams {
		buffer := make([]byte, 1500)
		_ = s.socket.SetReadDeadline(time.Now().Add(Timeout))
		n, from, err := s.socket.ReadFromUDPAddrPort(buffer)
		if err != nil || string(buffer[:n]) != s.packet(text) || from != s.relay {
			c.client.t.Fatalf("%s: want %q from %s, got %q from %s (%v)",
				c.client.User, s.packet(text), s.relay, buffer[:n], from, err)
		}
	}
}

// ConferenceType is the media type of RFC 4575.
const ConferenceType = "application/conference-info+xml"

// ReadConference returns the clients that are connected, by user.
func ReadConference(body string) (*Presence, error) {
	root, err := readRoot(body, "urn:ietf:params:xml:ns:conference-info", "conference-info")
	if err != nil {
		return nil, err
	}
	p := &Presence{Entity: root.SelectAttrValue("entity", ""), State: State{}}
	for _, endpoint := range root.FindElements("./users/user/endpoint[status='connected']") {
		user := endpoint.Parent().SelectAttrValue("entity", "")
		p.State[user] = append(p.State[user], endpoint.SelectAttrValue("entity", ""))
	}
	return p, nil
}
