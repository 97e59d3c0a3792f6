package sip

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// testSCSCF is the notifier of one reg subscription. It uses TCP, so nothing is retransmitted.
type testSCSCF struct {
	*testClient
	dialog  *wireMessage // the SUBSCRIBE that started it
	version int
}

func newRegEventServer(t *testing.T) (*testServer, *testSCSCF) {
	r := newTestServer(t, func(c *Config) { c.RegEvent, c.t1 = true, 200*time.Millisecond })
	return r, &testSCSCF{testClient: r.tcp(trustedHost, imsi)}
}

func (c *testSCSCF) register(contact string) {
	c.t.Helper()
	c.thirdParty(enclosing(contact, barredSet, "Expires: 590")...)
}

func (c *testSCSCF) accept() *wireMessage {
	c.t.Helper()
	c.dialog = c.next("SUBSCRIBE " + msisdn)
	c.answer(c.dialog, 200, "To: "+c.dialog.Get("To")+";tag=core", "Expires: 600000", "Contact: <sip:"+c.local()+">")
	return c.dialog
}

// inDialog returns the lines of a NOTIFY.
func (c *testSCSCF) inDialog(event, state string, lines ...string) []string {
	return append([]string{
		"From: " + c.dialog.Get("To") + ";tag=core", "To: " + c.dialog.Get("From"),
		"Call-ID: " + c.dialog.Get("Call-ID"), "Event: " + event, "Subscription-State: " + state,
	}, lines...)
}

func (c *testSCSCF) notify(status int, lines ...string) {
	c.t.Helper()
	c.do(status, "NOTIFY", c.inDialog("reg", "active;expires=600000", lines...)...)
}

// report sends a document. Each contact is a user part, a state, an event and a lifetime.
func (c *testSCSCF) report(state string, contacts ...string) {
	c.t.Helper()
	c.version++
	registration := "terminated"
	var inner string
	for _, contact := range contacts {
		f := strings.Fields(contact)
		inner += fmt.Sprintf(`<contact id="1" state=%q event=%q expires=%q><uri>sip:%s@h</uri></contact>`,
			f[1], f[2], f[3], f[0])
		if f[1] == "active" || state == "partial" {
			registration = "active"
		}
	}
	c.notify(200, "Content-Type: "+regInfoType, "", fmt.Sprintf(
		`<reginfo xmlns=%q version="%d" state=%q><registration aor=%q id="1" state=%q>%s</registration></reginfo>`,
		regInfoSpace, c.version, state, tel, registration, inner))
}

func (r *testServer) wantBindings(count int) {
	r.t.Helper()
	if got := r.Counts().Bindings; got != count {
		r.t.Fatalf("there are %d bindings, want %d, after %s", got, count, r.testApp.history())
	}
}

func TestRegEventEndsTheDevicesThatItReports(t *testing.T) {
	r, core := newRegEventServer(t)
	core.register("<sip:a@h>")
	first := core.accept()
	want(t, first, "Event", "reg")
	want(t, first, "P-Asserted-Identity", "<sip:psi@mc.example>")
	core.report("full", "a active registered 600")
	for _, user := range []string{"b", "c", "d"} {
		core.register("<sip:" + user + "@h>")
	}
	core.report("full", "a active refreshed 600") // it may be older than the other three
	r.wantBindings(4)
	core.report("partial", "a terminated expired 0")
	r.wantBindings(3)
	core.report("full", "b active registered 600", "rewritten active registered 600")
	r.wantBindings(3)
	core.report("full", "b active registered 600", "c active registered 600")
	r.wantBindings(2)
	core.report("partial", "c active shortened 0")
	eventually(t, "the shortened one's end", func() bool { return r.Counts().Bindings == 1 })

	core.write(core.request("NOTIFY", core.inDialog("reg", "active", "Content-Type: "+regInfoType, "", "<reginfo")...))
	for range 2 { // the refusal, and the request for the full state
		if m := core.next(""); strings.HasPrefix(m.first, "SUBSCRIBE") {
			core.answer(m, 200, "Expires: 600000")
		} else if !strings.HasPrefix(m.first, "SIP/2.0 400") {
			t.Fatal(m.first)
		}
	}
	core.do(481, "NOTIFY", core.inDialog("presence", "active")...)
	untrusted := &testSCSCF{testClient: r.tcp(untrustedHost, imsi), dialog: core.dialog}
	untrusted.notify(403)
	r.wantBindings(1)

	core.write(core.request("NOTIFY", core.inDialog("reg", "terminated;reason=noresource")...))
	eventually(t, "the last one's end", func() bool { return r.Counts().Bindings == 0 })
}

func TestRegEventAssertsTheUserIfTheCoreWantsThat(t *testing.T) {
	r, core := newRegEventServer(t)
	core.register("<sip:a@h>")
	core.answer(core.next("SUBSCRIBE"), 404) // the binding was never reported, so this ends nothing
	want(t, core.accept(), "P-Asserted-Identity", msisdn)
	core.report("full", "a active registered 600")
	r.wantBindings(1)

	core.thirdParty(enclosing("<sip:a@h>", "Expires: 0")...)
	last := core.next("SUBSCRIBE")
	if last.Get("Expires") != "0" {
		t.Errorf("it did not unsubscribe: %v", last.MIMEHeader)
	}
	core.register("<sip:a@h>")
	want(t, core.accept(), "P-Asserted-Identity", msisdn)
}

func TestRegEventTellsAQueryFromADeregistration(t *testing.T) {
	r, core := newRegEventServer(t)
	core.register("<sip:a@h>")
	core.accept()
	core.report("full", "a active registered 600")

	core.thirdParty("Expires: 0")
	core.answer(core.next("SUBSCRIBE"), 200, "Expires: 600000") // and no NOTIFY, like Kamailio 5.6
	core.accept()
	core.report("full", "a active registered 600")
	time.Sleep(confirmTimeout * r.config.t1)
	r.wantBindings(1)

	core.thirdParty("Expires: 0")
	eventually(t, "the end that nothing denies", func() bool { return r.Counts().Bindings == 0 })
}

// Kamailio reports the lifetime that the radio asked for, and shows the real one only in a new dialog.
func TestRegEventLearnsTheLifetimeOfEachRefresh(t *testing.T) {
	r, core := newRegEventServer(t)
	core.register("<sip:a@h>")
	core.accept()
	core.report("full", "a active registered 60")
	core.register("<sip:a@h>")
	core.answer(core.next("SUBSCRIBE"), 200, "Expires: 600000")
	core.accept()
	core.report("full", "a active registered 0")
	eventually(t, "the expiry", func() bool { return r.Counts().Bindings == 0 })
}

func TestRegEventResumesAfterARestart(t *testing.T) {
	for name, answer := range map[string]func(*testSCSCF){
		"a NOTIFY": func(core *testSCSCF) {
			core.accept()
			core.write(core.request("NOTIFY", core.inDialog("reg", "active", "Content-Type: "+regInfoType, "",
				`<reginfo xmlns="`+regInfoSpace+`" version="0" state="full"/>`)...))
		},
		"480": func(core *testSCSCF) { core.answer(core.next("SUBSCRIBE"), 480) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestServer(t, func(c *Config) { c.RegEvent = true })
			core := &testSCSCF{testClient: r.udp(trustedHost, imsi)}
			core.register("<sip:a@h>")
			core.accept()
			core.report("full", "a active registered 600")
			r.restart()
			r.wantBindings(1)
			answer(core)
			eventually(t, "the end", func() bool { return r.Counts().Bindings == 0 })
		})
	}
}

func FuzzRegInfo(f *testing.F) {
	f.Add(`<reginfo xmlns="` + regInfoSpace + `" state="full"><registration aor="` + ana + `" state="active">` +
		`<contact state="active" expires="9"><uri>sip:a@h</uri><unknown-param name="reg-id">1</unknown-param>` +
		`</contact><contact/></registration></reginfo>`)
	f.Fuzz(func(t *testing.T, body string) {
		info, err := readRegInfo(body)
		if err != nil {
			return
		}
		all := []binding{{Contact: "sip:a@h", Params: instanceX + ";reg-id=1"}, {}}
		for i := range all {
			if report := info.about(ana, &all[i], all); report.active != nil && (report.ended || report.missing) {
				t.Errorf("binding %d is both active and gone", i)
			}
		}
	})
}
