package sip

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const (
	instanceX = `;+sip.instance="<urn:x>"`
	instanceY = `;+sip.instance="<urn:y>"`
)

// contactsIn lists the URIs of a 200's Contacts, sorted.
func contactsIn(m *wireMessage) string {
	var uris []string
	for _, value := range m.Values("Contact") {
		uri, _, _ := strings.Cut(strings.TrimPrefix(value, "<sip:"), ">")
		uris = append(uris, uri)
	}
	slices.Sort(uris)
	return strings.Join(uris, " ")
}

// Each case sends one REGISTER for each Contact header. ended counts the devices that are logged off.
func TestBindingMatching(t *testing.T) {
	const flow1, flow2, gone = instanceX + ";reg-id=1", instanceX + ";reg-id=2", ";expires=0"
	for name, c := range map[string]struct {
		contacts []string
		left     string
		ended    int
	}{
		"new Contact, then the old removed": {
			[]string{"<sip:a@h>" + instanceX, "<sip:b@h>" + instanceX + ", <sip:a@h>" + instanceX + gone}, "b@h", 0},
		"old Contact removed, then the new": {
			[]string{"<sip:a@h>" + instanceX, "<sip:a@h>" + instanceX + gone + ", <sip:b@h>" + instanceX}, "b@h", 0},
		"the same for a flow": {
			[]string{"<sip:a@h>" + flow1, "<sip:b@h>" + flow1 + ", <sip:a@h>" + flow1 + gone}, "b@h", 0},
		"the old removed later": {
			[]string{"<sip:a@h>" + instanceX, "<sip:b@h>" + instanceX, "<sip:a@h>" + instanceX + gone}, "b@h", 0},
		"an instance is no key":        {[]string{"<sip:a@h>" + instanceX, "<sip:b@h>" + instanceX}, "a@h b@h", 0},
		"a removal needs no instance":  {[]string{"<sip:a@h>" + flow1, "<sip:a@h>" + gone}, "", 1},
		"a refresh needs no instance":  {[]string{"<sip:a@h>" + instanceX, "<sip:a@h>"}, "a@h", 0},
		"another instance takes a URI": {[]string{"<sip:a@h>" + instanceX, "<sip:a@h>" + instanceY}, "a@h", 1},
		"two flows":                    {[]string{"<sip:a@h>" + flow1, "<sip:a@h>" + flow2}, "a@h a@h", 0},
		"one of two flows removed": {
			[]string{"<sip:a@h>" + flow1, "<sip:b@h>" + flow2, "<sip:a@h>" + flow1 + gone}, "b@h", 0},
		"both flows removed at once": {
			[]string{"<sip:a@h>" + flow1, "<sip:b@h>" + flow2,
				"<sip:a@h>" + flow1 + gone + ", <sip:b@h>" + flow2 + gone}, "", 1},
		"a flow is removed by its key": {[]string{"<sip:a@h>" + flow1, "<sip:b@h>" + flow1 + gone}, "", 1},
		"flows of two instances": {
			[]string{"<sip:a@h>" + flow1, "<sip:a@h>" + instanceY + ";reg-id=1"}, "a@h a@h", 0},
		"reg-id without an instance": {[]string{"<sip:a@h>;reg-id=1", "<sip:b@h>;reg-id=1"}, "a@h b@h", 0},
		"equal URIs":                 {[]string{"<sip:%61@H;ob>", "<sip:a@h>" + gone}, "", 1},
		"unequal URIs": {
			[]string{"<sip:a@h;line=1>", "<sip:a@h;line=2>", "<sip:a@h;line=1>" + gone}, "a@h;line=2", 0},
		"a transport parameter counts": {[]string{"<sip:a@h>", "<sip:a@h;transport=udp>" + gone}, "a@h", 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newTestServer(t)
			p := r.udp(trustedHost, ana)
			var last *wireMessage
			for _, contact := range c.contacts {
				last = p.do(200, "REGISTER", "Contact: "+contact)
			}
			history := r.testApp.history()
			if left, ended := contactsIn(last), strings.Count(history, "; -"); left != c.left || ended != c.ended {
				t.Errorf("the bindings are %q after %s; want %q, and %d ended", left, history, c.left, c.ended)
			}
		})
	}
}

func TestARestartedDeviceLeavesNoBindingBehind(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	for _, step := range [][3]string{
		{"first", "<sip:a@h:1>", "a@h:1"},
		{"second", "<sip:a@h:2>", "a@h:1 a@h:2"},
		{"first", "<sip:a@h:1>;expires=0", "a@h:2"},
		{"second", "<sip:a@h:1>;expires=0", "a@h:2"},
		{"third", "<sip:a@h:3>", "a@h:2 a@h:3"},
		{"third", "<sip:a@h:3>;expires=0", ""},
		{"third", "<sip:a@h:3>", "a@h:3"},
		{"fourth", "<sip:b@h:4>;expires=0", "a@h:3"},
		{"fourth", "<sip:a@h:4>;expires=0", ""},
	} {
		response := p.do(200, "REGISTER", "Call-ID: "+step[0], "Contact: "+step[1]+instanceX)
		if left := contactsIn(response); left != step[2] {
			t.Fatalf("after %q the bindings are %q", step, left)
		}
	}
}

func TestOutboundNeedsTheFirstHop(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	register := func(user, path string) *wireMessage {
		return p.do(200, "REGISTER", "Via: SIP/2.0/UDP "+p.local()+";branch=z9hG4bK"+user+", SIP/2.0/UDP ue.invalid",
			"Supported: outbound", "Path: "+path, "Contact: <sip:"+user+"@h>"+instanceX+";reg-id=1")
	}
	want(t, register("a", "<sip:127.0.0.1:9;lr>, <sip:edge.invalid;lr;ob>"), "Require", "outbound")
	plain := register("b", "<sip:127.0.0.1:9;lr;ob>, <sip:edge.invalid;lr>")
	if plain.Get("Require") != "" || contactsIn(plain) != "a@h b@h" {
		t.Errorf("reg-id was not ignored: %v", plain.MIMEHeader)
	}
	p.do(400, "REGISTER", "Contact: <sip:c@h>"+instanceX+";reg-id=1, <sip:d@h>")
}

func TestAnOvertakenRegisterChangesNothing(t *testing.T) {
	r := newTestServer(t)
	p := r.udp(trustedHost, ana)
	const current = "CSeq: 20 REGISTER"
	p.do(200, "REGISTER", current, "Contact: <sip:a@h>")
	p.do(200, "REGISTER", current, "Contact: <sip:a@h>")
	p.do(500, "REGISTER", "Contact: <sip:a@h>;expires=0")
	p.do(500, "REGISTER", "Contact: *", "Expires: 0")
	p.do(500, "REGISTER", "Contact: <sip:b@h>, <sip:a@h>")
	if left := contactsIn(p.do(200, "REGISTER", "Contact:", "Expires: 0")); left != "a@h" {
		t.Errorf("the bindings are %q", left)
	}
	p.do(200, "REGISTER", "Call-ID: rebooted", "Contact: *", "Expires: 0")
	r.wantHistory("+contact sip:a@h; +contact sip:a@h; -contact sip:a@h (last)")
}

func TestMaxRegistration(t *testing.T) {
	r := newTestServer(t)
	core, direct := r.udp(trustedHost, ana), r.udp(trustedHost, ben)
	core.thirdParty("Expires: 600120")
	direct.do(200, "REGISTER", "Contact: <sip:b@h>")
	r.config.MaxRegistration = time.Second
	r.restart()
	eventually(t, "the stored one's end", func() bool { return strings.Contains(r.testApp.history(), "-core") })
	want(t, direct.do(200, "REGISTER", "Contact:"), "Contact", "<sip:b@h>")
	refreshed := direct.do(200, "REGISTER", "Contact: <sip:b@h>;expires=7200")
	for _, m := range []*wireMessage{refreshed, core.thirdParty("Expires: 600120")} {
		if !strings.HasSuffix(m.Get("Contact"), ";expires=1") || m.Get("Expires") != "1" {
			t.Errorf("granted: %v", m.MIMEHeader)
		}
	}
	eventually(t, "their end", func() bool { return r.Counts().Bindings == 0 })
}
