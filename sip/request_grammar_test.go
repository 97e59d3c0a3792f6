package sip

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// The requests are of the kinds that RFC 4475 3.1.1 lists as valid.
func TestEveryValidSpellingIsServed(t *testing.T) {
	r := newTestServer(t)
	for _, p := range r.both(trustedHost, ana) {
		edited := func(from, to string) string { return strings.Replace(p.request("INFO"), from, to, 1) }
		withURI := func(uri string) string { return edited("sip:psi@mc.example", uri) }
		for name, request := range map[string]string{
			"space before a colon":   edited("Call-ID:", "Call-ID \t :"),
			"folded before a value":  edited("Call-ID: ", "Call-ID:\r\n\t "),
			"folded Via":             edited("Via: SIP/2.0/", "vIA:  SIP\r\n /  2.0\r\n  /"),
			"version in lower case":  edited("SIP/2.0\r", "sip/2.0\r"),
			"leading zeros":          edited("Content-Length: 0", "Max-Forwards: 000\r\nl:  0000"),
			"scheme in upper case":   withURI("SIPS:psi@mc.example"),
			"marks in the user":      withURI("sip:a;b=c?d/e&f+g$h,i!~*'():pass&=+$,@mc.example;x=[:]/&;y"),
			"escapes in the URI":     withURI("sip:%00%40%3a@mc.example;%6c%72;n%61me=v%25"),
			"longest IPv6 address":   withURI("sip:[1111:2222:3333:4444:5555:6666:123.123.123.123]:5060"),
			"tel URI":                withURI("tel:+1-555-0100;ext=2"),
			"quoted-pairs":           p.request("INFO", `From: "a \"b\\\" <c>\, \\" <`+ana+`>;tag=1`),
			"escaped controls":       p.request("INFO", "From: \"\\\x00\\\x07\\\x7f\" <"+ana+">;tag=1;p=\"\\\x01\""),
			"control in a comment":   p.request("INFO", "User-Agent: radio/1 (a \\\x07 (b))"),
			"tokens as display name": p.request("INFO", "From: a.b!%*_+`'~ c\td<"+ana+">;tag=1"),
			"UTF-8":                  p.request("INFO", "From: \"\u00eb\xf8\x88\x80\x80\x80\" <"+ana+">", "X: \x80"),
			"marks in the Call-ID":   p.request("INFO", `Call-ID: a()<>:\"/[]?{}@{"<`),
			"other schemes":          p.request("INFO", "From: <http://x.example/a>;tag=1", "To: x-y.1+z:opaque"),
			"no tag and no branch":   p.request("INFO", "From: "+ana, "Via: SIP/2.0/"+p.protocol+" "+p.local()),
			"odd and empty headers":  p.request("INFO", "!%*_+`'~.-: ;;,,\"<", "Supported: ", "Require: ", "%43: x"),
			"other transports":       edited("\r\nFrom:", " , X/9/SCTP h;branch=\"a,b\",SIP/2.0/NEW [::1]\r\nFrom:"),
			"long values":            p.request("INFO", "Subject: "+strings.Repeat("long ", 1000)),
			"huge Expires":           p.request("INFO", "Expires: 0"+strings.Repeat("9", 30)),
			"options":                p.request("INFO", "Require: PREF , timer", "Proxy-Require: unknown"),
			"unknown credentials":    p.request("INFO", "Authorization: Novel a=b"),
			"two identity codings":   p.request("INFO", "e: identity, IDENTITY", "c: text/plain", "", "x"),
			"binary parts": p.request("INFO", `c: MultiPart / Mixed ; Boundary = "a b"`, "",
				"--a b", "", "\x00\xff\r", "--a b--"),
		} {
			p.write(request)
			got := make([]byte, 1<<16) // net/textproto would refuse the control characters
			n, _ := p.conn.Read(got)
			from := regexp.MustCompile("\r\nFrom: [^\r]*\r").FindString(request)
			response := string(got[:n])
			if !strings.HasPrefix(response, "SIP/2.0 200") || !strings.Contains(response, from) {
				t.Errorf("%s over %s: %q", name, p.protocol, response)
			}
		}
	}
}

func TestMediaTypesAndContactsInAnySpelling(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	p.do(200, "PUBLISH", "Event: board", "Content-Type: Text / Plain ; charset = \"utf-8\"", "", "spaced")
	for _, accept := range []string{"TEXT / plain;q=0.5", "text/*", "a/b , * / *"} {
		p.subscribe("Accept: "+accept, "Contact: <sip:who?me@"+p.local()+"?Subject=x>")
		if first := p.notified("spaced").first; first != "NOTIFY sip:who?me@"+p.local()+" SIP/2.0" {
			t.Errorf("the NOTIFY begins %s", first)
		}
	}
	p.do(406, "SUBSCRIBE", "Event: board", "Accept: application/*")
}

func TestDigestParametersInAnyLetterCase(t *testing.T) {
	p := newTestServer(t).udp(untrustedHost, ana)
	credentials := p.authorization(p.do(401, "REGISTER", unasserted), "REGISTER", "ana-secret", 1)
	respelled := regexp.MustCompile(` \w+=`).ReplaceAllStringFunc(credentials, func(name string) string {
		return "\t" + strings.ToUpper(strings.Trim(name, " =")) + " = "
	})
	response := p.do(200, "REGISTER", unasserted, respelled, "Require: pref", "Contact: <sip:a@"+p.local()+">;audio")
	want(t, response, "Contact", ";audio")
}

func TestWellFormedRequestNeverGets400(t *testing.T) {
	p := newTestServer(t).tcp(trustedHost, ana)
	long := strings.Repeat("x", maxIdentifier)
	for _, c := range []struct{ request, status, cause string }{
		{p.request("INFO", unasserted, "From: <mailto:ana@mc.example>;tag=1"), "403", "scheme"},
		{p.request("INFO", "P-Asserted-Identity: <sip:"+long+"@mc.example>"), "403", "longer"},
		{p.request("INFO", "Call-ID: x"+long), "403", "Call-ID header is longer"},
		{p.request("REGISTER", unasserted, "To: <isbn:123>"), "404", "scheme"},
		{p.request("REGISTER", "Contact: <mailto:ana@mc.example>"), "403", "Contact"},
		{p.request("SUBSCRIBE", "o: board", "Record-Route: <sip:"+long+">"), "403", "Record-Route"},
		{p.request("SUBSCRIBE", "o: board", "Record-Route: <sip:a>"+strings.Repeat(",<sip:a>", 16)), "403", "than 16"},
		{p.request("INFO", "c: multipart/mixed;boundary=b", "", strings.Repeat("--b\r\n\r\nx\r\n", 65)+"--b--"),
			"403", "64 parts"},
		{strings.Replace(p.request("INFO"), "sip:psi@mc.example", "soap.beep2://h:1", 1), "416", "Request-URI"},
	} {
		p.write(c.request)
		want(t, p.next("SIP/2.0 "+c.status), "Warning", c.cause)
	}
}

var everyMethod = []string{
	"OPTIONS", "REGISTER", "PUBLISH", "SUBSCRIBE", "NOTIFY", "INVITE", "UPDATE", "INFO", "BYE",
}

func TestEveryMethodIsInspectedInOrder(t *testing.T) {
	p := newCallServer(t, func(c *Config) {
		c.Accept = map[string][]string{}
		for _, method := range everyMethod {
			c.Accept[method] = []string{"text/plain"}
		}
	}).tcp(trustedHost, ana)
	unknownBody := []string{"o: board", "c: image/png", "", "x"}
	allWrong := append([]string{"Require: a, pref", "Require: b"}, unknownBody...)
	otherScheme := func(method string) string {
		return strings.Replace(p.request(method, allWrong...), "sip:psi@", "im:psi@", 1)
	}
	for _, method := range everyMethod {
		p.write(otherScheme(method))
		p.next("SIP/2.0 416")
		want(t, p.do(420, method, allWrong...), "Unsupported", "a, b")
		want(t, p.do(415, method, unknownBody...), "Accept", "text/plain, multipart/mixed")
	}
	p.write(otherScheme("REFER"))
	p.next("SIP/2.0 405")
	p.do(481, "CANCEL", allWrong...) // RFC 3261 8.2.2.3 exempts it
	want(t, p.do(200, "OPTIONS"), "Accept", "text/plain")

	p.do(200, "INFO", append([]string{"Content-Disposition: icon; Handling=Optional"}, unknownBody...)...)
	for disposition, status := range map[string]int{"icon": 200, "icon;\r\n handling=required": 415} {
		p.do(status, "INFO", "c: multipart/mixed;boundary=b", "", "--b", "", "text",
			"--b", "Content-Type: image/png", "Content-Disposition: "+disposition, "", "x", "--b--")
	}
}

func TestForkedRequestIsServedOnce(t *testing.T) {
	r := newTestServer(t)
	first, second := r.udp(trustedHost, ana), r.tcp(trustedHost, ana)
	forks := 0
	relay := func(proxy *testClient, status int, clientBranch, subject string) {
		t.Helper()
		forks++
		proxy.do(status, "INFO", "Call-ID: c", "CSeq: 1 INFO", "Subject: "+subject,
			fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=z9hG4bKp%d, SIP/2.0/UDP radio;branch=z9hG4bK%s",
				proxy.local(), forks, clientBranch))
	}
	relay(first, 200, "a", "once")
	relay(second, 482, "a", "once")
	relay(first, 482, "a", "once")
	relay(first, 200, "b", "a new request with the same CSeq")
	relay(first, 500, "c", "panic")
	relay(second, 200, "c", "after a failure")
	const served = "INFO once; INFO a new request with the same CSeq; INFO after a failure"
	if history := r.testApp.history(); history != served {
		t.Errorf("served: %s", history)
	}
}

func TestCancelOfAnotherMethodHasNoEffect(t *testing.T) {
	p := newTestServer(t).udp(trustedHost, ana)
	request := p.request("INFO")
	p.write(request)
	p.next("SIP/2.0 200")
	p.write(strings.ReplaceAll(request, "INFO", "CANCEL"))
	want(t, p.next("SIP/2.0 200"), "CSeq", "CANCEL")
}

func TestOptionsTellsWhetherADialogExists(t *testing.T) {
	c := newCallServer(t)
	call := c.call(c.tcp(trustedHost, ana))
	call.do(200, "OPTIONS", "CSeq: 10 OPTIONS")
	call.do(500, "OPTIONS", "CSeq: 9 OPTIONS")
	call.do(500, "INFO", "CSeq: 9 INFO")
	call.do(481, "OPTIONS", "From: <"+ana+">;tag=other")
	untrusted := c.udp(untrustedHost, ana)
	untrusted.do(200, "OPTIONS", call.dialog[0], "Call-ID: call-"+call.local(), "CSeq: 99 OPTIONS")
	call.do(200, "BYE", "CSeq: 11 BYE")
	call.do(481, "OPTIONS", "CSeq: 12 OPTIONS")

	watcher := c.tcp(trustedHost, ben)
	dialog := watcher.subscribe("CSeq: 5 SUBSCRIBE")
	watcher.notified("empty")
	watcher.do(200, "OPTIONS", dialog, "CSeq: 6 OPTIONS")
	watcher.do(500, "OPTIONS", dialog, "CSeq: 4 OPTIONS")
	watcher.do(481, "OPTIONS", dialog, "Call-ID: other")
}

func TestSlowRequestGetsTryingAndNever408(t *testing.T) {
	for _, everyone := range []bool{false, true} {
		t.Run(fmt.Sprint("Trying=", everyone), func(t *testing.T) {
			pending := make(chan *Request, 2)
			r := newTestServerWith(t, func(s *Server) {
				s.Handle("MESSAGE", func(r *Request) error { pending <- r; return nil })
			}, quickTimers, func(c *Config) { c.Trying = everyone })
			direct, proxy := r.udp(trustedHost, ana), r.tcp(trustedHost, ben)
			vias := "Via: SIP/2.0/TCP " + proxy.local() + ";branch=z9hG4bKp, SIP/2.0/UDP radio;branch=z9hG4bKr"

			direct.write(direct.request("MESSAGE"))
			first := <-pending
			proxy.write(proxy.request("MESSAGE", vias, "Timestamp: 54"))
			want(t, proxy.next("SIP/2.0 100"), "Timestamp", "54")
			r.testApp.mu.Lock() // INFO handlers wait
			proxy.write(proxy.request("INFO", vias))
			want(t, proxy.next("SIP/2.0 100"), "CSeq", "INFO")
			r.testApp.mu.Unlock()
			proxy.next("SIP/2.0 200")

			if first.Fail(Refuse(408, "a device did not answer")); everyone {
				direct.next("SIP/2.0 100")
			}
			direct.next("SIP/2.0 504")
		})
	}
}
