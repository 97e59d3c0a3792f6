package sipmsg

import (
	"reflect"
	"strings"
	"testing"
)

const plainRequest = "PUBLISH sip:mcptt@mcx.example SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP 127.0.0.1:5062;branch=z9hG4bK-1\r\nMax-Forwards: 70\r\n" +
	"f: <sip:u1@mcx.example>;tag=1\r\nTo:<sip:mcptt@mcx.example> \r\n" +
	"Call-ID: 1-2@127.0.0.1\r\nCSeq: 1 PUBLISH\r\nSubject:\r\n" +
	"Event: presence\r\nExpires: 4294967295\r\nContent-Type: text/plain\r\nContent-Length: 4\r\n\r\nbody"

// Whatever is read in place, sipgo's parser reads the same.
func FuzzPlainAgreesWithSipgo(f *testing.F) {
	f.Add(plainRequest)
	f.Add("SIP/2.0 200 All is well\r\nv: x\r\n\r\n")
	f.Add("SIP/2.0 200 SIP\r\nv: \u00a0x\r\n y\r\n\r\n")
	f.Add("SIP/2.0 200 SIP\r\nv: y\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		var plain Message
		if !plain.ParseInPlace([]byte(text)) {
			if text == plainRequest {
				t.Error("an ordinary request is not plain")
			}
			return
		}
		if strings.HasPrefix(strings.ToUpper(plain.Reason), "SIP") {
			return // sipgo takes such a status line for a request line
		}
		head := len(text) - len(plain.Body)
		plain.Body, plain.Headers = "", append([]Header{}, plain.Headers...)
		if theirs, err := parseHead([]byte(text[:head])); err != nil || !reflect.DeepEqual(theirs, &plain) {
			t.Errorf("in place %+v\nby sipgo %+v, %v", plain, theirs, err)
		}
	})
}

func TestEveryControlCharacterIsFoundAtEveryPlace(t *testing.T) {
	for c := range 256 {
		for at := range 20 {
			text := strings.Repeat("\xff ~", 7)[:at] + string([]byte{byte(c)}) + "\x80 and more"
			if got := HasControl(text); got != isControl(byte(c)) {
				t.Fatalf("byte %#x at %d: %v", c, at, got)
			}
		}
	}
}

func BenchmarkParse(b *testing.B) {
	data := []byte(plainRequest)
	for name, read := range map[string]func(){
		"plain": func() { Parse(data) },
		"sipgo": func() { _, _ = parseHead(data[:headLength(data)]) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				read()
			}
		})
	}
}
