package sip

import (
	"errors"
	"strings"
	"testing"
	"time"

	"mcxd/internal/sipstack/sipmsg"
)

// FuzzRequest reads a request as the server does, but has no socket. Each fault
// must be a refusal, and what a response echoes must stay in its headers.
func FuzzRequest(f *testing.F) {
	const head = "REGISTER sip:x SIP/2.0\r\nv: SIP/2.0/UDP h;rport, SIP/2.0/TCP [::1]\r\n" +
		"f: <sip:a@x>;tag=1\r\nt: sip:a@x\r\ni: c\r\nCSeq: 1 REGISTER\r\n" +
		"m: <sip:a@h>;expires=5\r\nExpires: 9\r\nRetry-After: 3 (soon)\r\nx: 90;refresher=uas\r\n"
	f.Add(head + "c: message/sip\r\n\r\n" + head + "\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		m := sipmsg.Parse([]byte(text))
		if m != nil && (retryAfter(m) < 0 || retryAfter(m) > defaultSubscription*time.Second) {
			t.Errorf("Retry-After is read as %s", retryAfter(m))
		}
		if m == nil || m.Status != 0 {
			return
		}
		r := &Request{msg: m, vias: m.List("Via"), localTag: "ours"}
		r.readVia()
		err := r.check()
		if err == nil {
			err = r.readBody()
		}
		if err == nil {
			_, err = readThirdParty(r)
		}
		if err == nil {
			_, _, err = secondsIn(m, "Session-Expires")
		}
		if err == nil {
			_, err = readContacts(r)
		}
		refusal, ok := errors.AsType[*Refusal](err)
		if err != nil && (!ok || refusal.Status < 400 || refusal.Status == 500 || refusal.Cause == "") {
			t.Errorf("not a refusal with a reason: %v", err)
		}
		response := sipmsg.Message{Status: 400, Reason: "Bad", Headers: r.appendEcho(nil, true)}
		wire := string(response.Bytes())
		lines := len(response.Headers) + 3
		if strings.Count(wire, "\n") != lines || strings.Count(wire, "\r") != lines {
			t.Errorf("the response is %q", wire)
		}
	})
}
