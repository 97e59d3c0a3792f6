package sipmsg

import (
	"slices"
	"strings"
	"testing"

	sipgo "github.com/emiago/sipgo/sip"
)

const plainRequest = "PUBLISH sip:mcptt@mcx.example SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP 127.0.0.1:5062;branch=z9hG4bK-1\r\nMax-Forwards: 70\r\n" +
	"f: <sip:u1@mcx.example>;tag=1\r\nTo:<sip:mcptt@mcx.example> \r\n" +
	"Call-ID: 1-2@127.0.0.1\r\nCSeq: 1 PUBLISH\r\nSubject:\r\n" +
	"Event: presence\r\nExpires: 4294967295\r\nContent-Type: text/plain\r\nContent-Length: 4\r\n\r\nbody"

var sipgoParser = sipgo.NewParser(sipgo.WithHeadersParsers(map[string]sipgo.HeaderParser{}))

// Where both parsers read a message, they find the same headers.
func FuzzParseAgreesWithSipgo(f *testing.F) {
	f.Add(plainRequest)
	f.Add("SIP/2.0 200 All is well\r\nv: x\r\n\r\n")
	f.Add("SIP/2.0 200 OK\r\nv \t: \u00a0x \r\n \ty\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		var ours Message
		read := ours.ParseInPlace([]byte(text))
		parsed, _, err := sipgoParser.ParseHeaders([]byte(text), false)
		if !read || err != nil {
			if text == plainRequest {
				t.Errorf("an ordinary request: %v, %v", ours.Defect, err)
			}
			return
		}
		theirs := parsed.(interface{ Headers() []sipgo.Header }).Headers()
		if !slices.EqualFunc(ours.Headers, theirs, func(a Header, b sipgo.Header) bool {
			return longName(strings.TrimSpace(a.Name)) == longName(b.Name()) && strings.TrimSpace(a.Value) == b.Value()
		}) {
			t.Errorf("ours %q\nsipgo's %q", ours.Headers, theirs)
		}
	})
}

func TestStatusLines(t *testing.T) {
	for line, reason := range map[string]string{
		"SIP/2.0 200 ":                       "",
		"SIP/2.0 200":                        "",
		"sip/2.0 200 SIP/2.0":                "SIP/2.0",
		"SIP/2.0 200 = d\u00e9j\u00e0\t%41 ": "= d\u00e9j\u00e0\t%41 ",
	} {
		m := Parse([]byte(line + "\r\nv: x\r\n\r\n"))
		if m == nil || m.Status != 200 || m.Reason != reason || m.Defect != nil {
			t.Errorf("%q was read as %+v", line, m)
		}
	}
	for _, line := range []string{"SIP/2.0 4294967496 OK", "SIP/2.0 099 x", "SIP/2.0 2x0 x", "HTTP/1.1 200 OK"} {
		if m := Parse([]byte(line + "\r\nv: x\r\n\r\n")); m != nil {
			t.Errorf("%q was read as %+v", line, m)
		}
	}
}

func TestControlCharacterIsValidOnlyInAQuotedPair(t *testing.T) {
	for value, valid := range map[string]bool{
		"\"a\\\x00\\\x7f\" <sip:a@x>": true, "x (a (b) \\\x07)": true, "\"\\\"\\\x01\"": true,
		"\"a\x00\"": false, "a\\\x00": false, "\"\\\\\x01\"": false, "\"a\"\\\x01": false, "\"\\\rB: c\"": false,
	} {
		m := Parse([]byte("OPTIONS sip:x SIP/2.0\r\nSubject: " + value + "\r\n\r\n"))
		sent := (&Message{Status: 200, Headers: []Header{{"Subject", value}}}).Bytes()
		if (m.Defect == nil) != valid || strings.Contains(string(sent), value) != valid {
			t.Errorf("%q has the defect %v, and is sent as %q", value, m.Defect, sent)
		}
	}
}

func TestTargets(t *testing.T) {
	const longest = "1111:2222:3333:4444:5555:6666:123.123.123.123"
	for uri, want := range map[string]Target{
		"SIP:h":                             {HostPort: HostPort{"h", 0}},
		"sip:a;lr?transport=tcp:pw@h:05070": {HostPort: HostPort{"h", 5070}},
		"sip:h;%6Cr;Transport=%54CP?x=;y":   {HostPort{"h", 0}, "tcp", true},
		"sips:a@[" + longest + "]:5;lr=on":  {HostPort{longest, 5}, "tls", true},
	} {
		if got, err := ParseTarget(uri); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", uri, got, err)
		}
	}
	for _, uri := range []string{"tel:+1", "sip:", "sip:a@", "sip:h:x", "sip:h:65536", "sip:[::1", "sip:h :5"} {
		if got, err := ParseTarget(uri); err == nil {
			t.Errorf("%s was read as %+v", uri, got)
		}
	}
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
		"ours":  func() { Parse(data) },
		"sipgo": func() { _, _, _ = sipgoParser.ParseHeaders(data, false) },
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				read()
			}
		})
	}
}
