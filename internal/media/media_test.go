package media

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"mcxd/internal/test/harness"
	"mcxd/internal/test/testenv"
)

var loopback = netip.MustParseAddr("127.0.0.1")

func describe(host string, lines ...string) string {
	return "v=0\r\no=- 1 1 IN IP4 " + host + "\r\ns=-\r\nc=IN IP4 " + host + "\r\nt=0 0\r\n" + strings.Join(lines, "\r\n")
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func speech(encodings ...string) []StreamSpec {
	return []StreamSpec{NewStreamSpec(Audio, true, encodings)}
}

func newCall(config Config) *Call { return must(NewRelay(config).NewCall(speech(), nil)) }

// participant is a participant with real sockets.
type participant struct {
	t testing.TB
	*Leg
	pair
	peer   Peer
	number byte
	relay  netip.AddrPort
}

func sockets(t testing.TB, host string) pair {
	relay := NewRelay(Config{Listen: netip.MustParseAddr(host)})
	p := must(relay.openPair())
	t.Cleanup(func() { relay.closePair(p) })
	return p
}

func join(t testing.TB, c *Call, host string, number byte, lines ...string) *participant {
	p := &participant{t: t, Leg: must(c.Join(false)), pair: sockets(t, host), number: number}
	p.peer = Peer{Addr: netip.MustParseAddr(host), Local: c.relay.config.Listen}
	t.Cleanup(p.Close)
	p.offer(host, p.port, lines...)
	return p
}

func (p *participant) offer(host string, port uint16, lines ...string) string {
	text := describe(host, append([]string{
		fmt.Sprintf("m=audio %d RTP/AVP %d\r\na=rtpmap:%[2]d AMR-WB/16000", port, p.number),
	}, lines...)...)
	answer := p.Answer(must(p.call.Negotiate(must(Parse(text)), p.peer)))
	relayPort := must(strconv.Atoi(regexp.MustCompile(`m=audio (\d+)`).FindStringSubmatch(answer)[1]))
	p.relay = netip.AddrPortFrom(p.peer.Local, uint16(relayPort))
	return answer
}

func packet(second byte, text string) []byte {
	return append([]byte{0x80, second, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3}, text...)
}

func (p *participant) send(from pair, on component, data []byte) {
	must(from.conns[on].WriteToUDPAddrPort(data, netip.AddrPortFrom(p.relay.Addr(), p.relay.Port()+uint16(on))))
}

// sendSpeech sends RTP with the marker bit set, which the relay must preserve.
func (p *participant) sendSpeech(text string) { p.send(p.pair, rtp, packet(0x80|p.number, text)) }

func (p *participant) expectPacket(at pair, on component, want []byte) {
	p.t.Helper()
	got := make([]byte, 2000)
	_ = at.conns[on].SetReadDeadline(time.Now().Add(10 * time.Second))
	n, from, err := at.conns[on].ReadFromUDPAddrPort(got)
	if err != nil || string(got[:n]) != string(want) || from.Port() != p.relay.Port()+uint16(on) {
		p.t.Fatalf("got %q from %s (%v), want %q from %s", got[:n], from, err, want, p.relay)
	}
}

// expectSpeech checks the very next packet, which also shows that no other came before.
func (p *participant) expectSpeech(text string) {
	p.t.Helper()
	p.expectPacket(p.pair, rtp, packet(0x80|p.number, text))
}

func TestEachReceivesTheOthersWithItsOwnPayloadType(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		t.Run(host, func(t *testing.T) {
			probe, err := net.ListenPacket("udp", net.JoinHostPort(host, "0"))
			if err != nil {
				testenv.Missing(t, host+" on loopback")
			}
			probe.Close()
			c := newCall(Config{Listen: netip.MustParseAddr(host)})
			ana, ben, cy := join(t, c, host, 97), join(t, c, host, 104), join(t, c, host, 99, "a=rtcp-mux")
			ana.sendSpeech("one")
			ben.expectSpeech("one")
			cy.expectSpeech("one")
			ben.sendSpeech("two")
			ana.expectSpeech("two")
			cy.expectSpeech("two")

			report := packet(200, "report")
			ana.send(ana.pair, rtcp, report)
			ben.expectPacket(ben.pair, rtcp, report)
			cy.expectPacket(cy.pair, rtp, report)
			cy.send(cy.pair, rtp, report)
			ana.expectPacket(ana.pair, rtcp, report)
			family := map[bool]string{true: "IP6 ", false: "IP4 "}[host == "::1"]
			if !strings.Contains(ana.Offer(ana.peer), "c=IN "+family+host) {
				t.Errorf("the offer is %s", ana.Offer(ana.peer))
			}
		})
	}
}

func TestHoldStopsEachDirection(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	ana, ben := join(t, c, "127.0.0.1", 97), join(t, c, "127.0.0.1", 97)
	observer := join(t, c, "127.0.0.1", 97, "a=rtcp-mux")
	for _, hold := range [][3]string{
		{"127.0.0.1", "a=sendonly", "a=recvonly"}, {"127.0.0.1", "a=inactive", "a=inactive"},
		{"0.0.0.0", "", "a=recvonly"},
	} {
		if answer := ben.offer(hold[0], ben.port, hold[1]); !strings.Contains(answer, hold[2]) {
			t.Errorf("%v: %s", hold, answer)
		}
		ana.sendSpeech("unheard")
		observer.expectSpeech("unheard")
	}
	ben.offer("127.0.0.1", ben.port, "a=recvonly")
	ben.sendSpeech("muted")
	ben.send(ben.pair, rtp, packet(200, "report"))
	observer.expectPacket(observer.pair, rtp, packet(200, "report"))
	ana.sendSpeech("heard")
	ben.expectSpeech("heard")
}

func TestOnlyTheLegsOwnPacketsAreAccepted(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	ana, ben := join(t, c, "127.0.0.2", 97), join(t, c, "127.0.0.1", 97)
	ana.send(sockets(t, "127.0.0.3"), rtp, packet(97, "from another host"))
	for _, junk := range [][]byte{
		{}, {0x80, 97}, []byte("not RTP at all"), packet(8, "another codec"),
		packet(97, strings.Repeat("x", maxPacket)),
	} {
		ana.send(ana.pair, rtp, junk)
	}
	ana.sendSpeech("one")
	ana.send(sockets(t, "127.0.0.2"), rtp, packet(97, "from another port"))
	ana.sendSpeech("two")
	ben.expectSpeech("one")
	ben.expectSpeech("two")
}

func TestOnlyATrustedPeerNamesAnotherHost(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	ana, ben, named := join(t, c, "127.0.0.2", 97), join(t, c, "127.0.0.1", 97), sockets(t, "127.0.0.3")
	ana.offer("127.0.0.3", named.port) // as from behind a NAT
	ana.sendSpeech("latch")
	ben.expectSpeech("latch")
	ben.sendSpeech("to the source")
	ana.expectSpeech("to the source")

	ana.peer.Trusted = true
	ana.offer("127.0.0.3", named.port)
	ben.sendSpeech("to the named host")
	ana.expectPacket(named, rtp, packet(0x80|97, "to the named host"))
}

func TestPacketsDoNotLoopThroughOurOwnPorts(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	ana, reflector := join(t, c, "127.0.0.1", 97), join(t, c, "127.0.0.1", 97)
	reflector.offer("127.0.0.1", reflector.relay.Port())
	observer := join(t, c, "127.0.0.1", 97)
	ana.sendSpeech("once")
	observer.expectSpeech("once")
	reflector.sendSpeech("after")
	ana.expectSpeech("after")
}

func TestAnswerKeepsEveryLineAndDeclinesTheRest(t *testing.T) {
	offer := must(Parse("v=0\no=x 1 1 IN IP4 h\nt=0 0\ns=\nc=IN IP4 127.0.0.1\nm=audio 4000 RTP/AVP 101 0 99\n" +
		"i=speech\na=rtpmap:101 telephone-event/8000\n" +
		"a=rtpmap:99 amr-wb/16000/1\na=fmtp:99 octet-align=1\nm=application 4002 udp MCVideo\n" +
		"a=fmtp:MCVideo mc_queueing\nm=image 9 udptl t38\n" +
		"m=video 4004 RTP/AVPF 96\na=rtpmap:96 H264/90000\na=rtcp-mux\na=sendonly\nm=audio 4006 RTP/SAVP 0"))
	relay := NewRelay(Config{Listen: loopback, Advertise: netip.MustParseAddr("127.0.0.9")})
	c := must(relay.NewCall([]StreamSpec{
		NewStreamSpec(Audio, false, []string{"H.264"}), NewStreamSpec(Video, true, []string{"H.264"}),
	}, offer))
	l, peer := must(c.Join(false)), Peer{Addr: loopback, Local: loopback}
	defer l.Close()
	want := fmt.Sprintf("v=0\no=- %d 1 IN IP4 127.0.0.9\ns=-\nc=IN IP4 127.0.0.9\nt=0 0\nm=audio %d RTP/AVP 99\n"+
		"i=speech\na=rtpmap:99 amr-wb/16000/1\n"+
		"a=fmtp:99 octet-align=1\na=sendrecv\nm=application 0 udp MCVideo\nm=image 0 udptl t38\n"+
		"m=video %d RTP/AVPF 96\na=rtpmap:96 H264/90000\n"+
		"a=recvonly\na=rtcp-mux\nm=audio 0 RTP/SAVP 0\n", l.id, l.streams[0].sockets.port, l.streams[1].sockets.port)
	for range 2 { // the version stays
		if got := strings.ReplaceAll(l.Answer(must(c.Negotiate(offer, peer))), "\r\n", "\n"); got != want {
			t.Fatalf("got:\n%s\nwant:\n%s", got, want)
		}
	}
	want = strings.NewReplacer(" 1 IN", " 2 IN", "recvonly", "sendrecv", "\n", "\r\n").Replace(want)
	if got := l.Offer(peer); got != want {
		t.Errorf("the next offer is:\n%s\nwant:\n%s", got, want)
	}
}

func TestAnswerToOurOfferMayRenumber(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	ana := join(t, c, "127.0.0.1", 99)
	ben := &participant{t: t, Leg: must(c.Join(false)), pair: sockets(t, "127.0.0.1"), number: 97}
	defer ben.Close()
	ben.relay = netip.AddrPortFrom(loopback, ben.streams[0].sockets.port)
	if err := ben.Accept(describe("127.0.0.1", "m=audio 0 RTP/AVP 97"), ana.peer); err == nil {
		t.Error("an answer that declines the speech was taken")
	}
	err := ben.Accept(describe("127.0.0.1", fmt.Sprint("m=audio ", ben.port, " RTP/AVP 110"),
		"a=rtpmap:110 AMR-WB/16000"), ana.peer)
	if err != nil {
		t.Fatal(err)
	}
	ben.sendSpeech("under our number")
	ana.expectSpeech("under our number")
	ana.sendSpeech("under its own")
	ben.expectPacket(ben.pair, rtp, packet(0x80|110, "under its own"))
}

func TestBadDescriptionsAreRefusedWithTheCause(t *testing.T) {
	c := newCall(Config{Listen: loopback})
	const amr = "m=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000"
	for text, cause := range map[string]string{
		"hello":            "v=0",
		"v=0\r\n" + amr:    "no c= line",
		"v=0\r\nm=audio 1": "m= lines",
		describe("127.0.0.1", strings.Repeat(amr+"\r\n", 17)):         "m= lines",
		describe("127.0.0.1", "m=audio 99999 RTP/AVP 0"):              "malformed",
		describe("127.0.0.1", amr, "a=rtcp:x"):                        "a=rtcp",
		describe("127.0.0.1", "m=audio 4000 RTP/AVP 0 8"):             "AMR-WB/16000, the codec of this call",
		describe("127.0.0.1", amr, "a=fmtp:97 octet-align=1"):         "the codec of this call",
		describe("127.0.0.1", strings.Replace(amr, "AVP", "SAVP", 1)): "RTP/AVP",
		describe("224.2.1.1/127", amr):                                "multicast",
		describe("::1", amr):                                          "IP version",
	} {
		d, err := Parse(text)
		if err == nil {
			_, err = c.Negotiate(d, Peer{Addr: loopback, Local: loopback, Trusted: true})
		}
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", text, err, cause)
		}
	}
}

func TestFirstOfferDeterminesTheCodec(t *testing.T) {
	offer := must(Parse(describe("127.0.0.1", "m=audio 4000 RTP/AVP 13 8 0", "a=rtpmap:13 CN/8000")))
	relay := NewRelay(Config{})
	for want, encodings := range map[string][]string{"8 PCMA": nil, "0 PCMU": {"EVS", "pcmu", "PCMA"}} {
		got := must(relay.NewCall(speech(encodings...), offer)).Describe(loopback)
		if !strings.Contains(got, "a=rtpmap:"+want) {
			t.Errorf("for %v: %s", encodings, got)
		}
	}
	if _, err := relay.NewCall(speech("AMR-WB"), offer); err == nil || !strings.Contains(err.Error(), "AMR-WB") {
		t.Errorf("got %v", err)
	}
}

func TestPortsComeFromTheRangeAndGoBack(t *testing.T) {
	base := harness.ReservePorts(t, loopback)
	c := newCall(Config{Listen: loopback, FirstPort: base + 1, LastPort: base + 8})
	taken := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, base+5))))
	defer taken.Close()
	first, second := must(c.Join(false)), must(c.Join(false))
	defer second.Close()
	if _, err := c.Join(false); err == nil || !strings.Contains(err.Error(), "media.ports") {
		t.Errorf("a third leg: %v", err)
	}
	first.Close()
	third := must(c.Join(false))
	defer third.Close()
	if got := fmt.Sprint(second.streams[0].sockets.port-base, third.streams[0].sockets.port-base); got != "6 2" {
		t.Errorf("the ports are %s above %d", got, base)
	}
}

// FuzzOffer checks that every accepted offer gets an answer that parses and has as many streams.
func FuzzOffer(f *testing.F) {
	f.Add(describe("127.0.0.1", "m=audio 4000 RTP/AVP 97", "a=rtpmap:97 AMR-WB/16000", "a=fmtp:97 x",
		"a=rtcp:9 IN IP4 h", "m=application 2 udp MCPTT"))
	relay := NewRelay(Config{Listen: loopback})
	f.Fuzz(func(t *testing.T, text string) {
		offer, err := Parse(text)
		if err != nil {
			return
		}
		c, err := relay.NewCall(speech(), offer)
		if err != nil {
			return
		}
		l := must(c.Join(false))
		defer l.Close()
		answer := l.Answer(must(c.Negotiate(offer, Peer{Addr: loopback, Local: loopback})))
		if d, err := Parse(answer); err != nil || len(d.sections) != len(offer.sections) {
			t.Errorf("%v, in %q", err, answer)
		}
	})
}

// One operation is a packet from one talker to ten listeners, each of which reads it.
func BenchmarkRelayToTen(b *testing.B) {
	c := newCall(Config{Listen: loopback})
	speaker, data := join(b, c, "127.0.0.1", 97), packet(97, strings.Repeat("x", 60))
	var listeners []*participant
	for range 10 {
		listeners = append(listeners, join(b, c, "127.0.0.1", 97))
	}
	b.ReportAllocs()
	for buffer := make([]byte, 100); b.Loop(); {
		speaker.send(speaker.pair, rtp, data)
		for _, l := range listeners {
			must(l.conns[rtp].Read(buffer))
		}
	}
}
