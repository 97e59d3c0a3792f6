package media

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

// FuzzLineEnds checks that Parse accepts both line ends alike, with or without the last one.
func FuzzLineEnds(f *testing.F) {
	f.Add(describe("127.0.0.1", "m=audio 4000/2 RTP/AVP 97 0", "b=AS:38", "a=rtpmap:97 AMR-WB/16000", "a=sendonly",
		"m=application 2 udp MCPTT"))
	f.Fuzz(func(t *testing.T, text string) {
		if text = strings.TrimRight(strings.ReplaceAll(text, "\r", ""), "\n"); len(text) > maxDescription/3 {
			return
		}
		bare, bareErr := Parse(text)
		if full, err := Parse(strings.ReplaceAll(text+"\n", "\n", "\r\n")); !reflect.DeepEqual(full, bare) {
			t.Errorf("with LF %+v, %v\nwith CRLF %+v, %v", bare, bareErr, full, err)
		}
	})
}

// FuzzPacket checks that the relay changes only the payload type of a packet.
func FuzzPacket(f *testing.F) {
	c := newCall(Config{Listen: loopback})
	ana := join(f, c, "127.0.0.1", 97)
	join(f, c, "127.0.0.1", 104)
	from := ana.streams[0]
	f.Add(packet(97, "speech"), false)
	f.Add(packet(200, "report"), true)
	f.Fuzz(func(t *testing.T, data []byte, control bool) {
		on, relayed := map[bool]component{false: rtp, true: rtcp}[control], slices.Clone(data)
		from.receive(relayed, on, from.route.Load().to[on])
		if len(data) > 1 && data[1]&0x7f == 97 && relayed[1] == data[1]&0x80|104 {
			relayed[1] = data[1]
		}
		if !slices.Equal(relayed, data) {
			t.Errorf("%x became %x", data, relayed)
		}
	})
}
