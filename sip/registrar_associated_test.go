package sip

import (
	"fmt"
	"strings"
	"testing"

	"mcxd/internal/sipstack/sipmsg"
)

const (
	imsi   = "sip:001010000000001@ims.example"
	msisdn = "sip:+15550100@ims.example"
	tel    = "tel:+15550100"
	// barredSet is as Kamailio writes it.
	barredSet = "P-Associated-URI: <" + msisdn + ", " + tel + ">"
)

// thirdParty sends a third-party REGISTER as Kamailio does, with a new Call-ID.
func (p *testClient) thirdParty(lines ...string) *wireMessage {
	p.t.Helper()
	return p.do(200, "REGISTER", append([]string{
		"From: <sip:scscf.ims.example>;tag=1", unasserted, "Event: registration", "Contact: <sip:" + p.local() + ">",
		"Call-ID: " + randomToken(),
	}, lines...)...)
}

// enclosing adds the user's REGISTER, which only queries if it has no Contact.
func enclosing(contact string, lines ...string) []string {
	lines = append(lines, "Content-Type: message/sip", "", "REGISTER sip:ims.example SIP/2.0", "CSeq: 1 REGISTER")
	if contact != "" {
		lines = append(lines, "Contact: "+contact)
	}
	return append(lines, "", "")
}

func (p *testClient) wantSender(sender string, asserted ...string) {
	p.t.Helper()
	got := p.do(200, "INFO", "P-Asserted-Identity: <"+strings.Join(asserted, ">, <")+">").Get("Sender")
	if got != sender {
		p.t.Errorf("asserting %s makes the sender %s, want %s", asserted, got, sender)
	}
}

func TestReadAssociated(t *testing.T) {
	for value, set := range map[string]string{
		`"Radio, 7" <sip:a@b;user=phone>;x=1, <tel:+1-2>`: "[sip:a@b tel:+12]",
		"<sip:a@b, tel:+1>, <sip:c@d>":                    "[sip:a@b tel:+1 sip:c@d]",
		"tel:+1, <sip:a@b>":                               "[tel:+1 sip:a@b]",
		"<tel:7;phone-context=b>, <mailto:a@b>, <>":       "[tel:7;phone-context=b]",
		"<sip:a@b>, <sip:a@B>":                            "[sip:a@b]",
	} {
		m := &sipmsg.Message{Headers: []Header{{Name: "P-Associated-URI", Value: value}}}
		if got := fmt.Sprint(readAssociated(m)); got != set {
			t.Errorf("%s is read as %s", value, got)
		}
	}
}

func TestEveryIdentityOfASetIsOneSender(t *testing.T) {
	r := newTestServer(t)
	core := r.udp(trustedHost, imsi)
	core.wantSender(ana, msisdn, "mailto:ana@mc.example", ana)
	core.wantSender(msisdn, tel, msisdn)
	dialog := core.subscribe("P-Asserted-Identity: <" + tel + ">")
	core.notified("empty")

	core.thirdParty(enclosing("<sip:a@ue.invalid>", "P-Associated-URI: <"+msisdn+", "+tel+">, <"+ana+">")...)
	r.restart()
	core.notified("empty")
	for _, asserted := range []string{imsi, msisdn, tel, ana} {
		core.wantSender(ana, asserted)
	}
	core.do(200, "SUBSCRIBE", dialog, "Event: board", "P-Asserted-Identity: <"+msisdn+">")
	core.notified("empty")
	r.udp(untrustedHost, msisdn).do(403, "INFO", unasserted, "Token: for "+ben)

	r.Send(Message{From: "sip:psi@mc.example", To: []Endpoint{{Identity: Identity{URI: ana}}}},
		func(Response, error) {})
	core.answer(core.next("MESSAGE "+msisdn), 200) // the IMSI identity is barred

	core.thirdParty("Expires: 3600") // a refresh that leaves the set out
	core.wantSender(ana, tel)
	core.thirdParty("To: <"+tel+">", "Expires: 0")
	core.wantSender(tel, tel)
	if ended := strings.Count(r.testApp.history(), "(last)"); ended != 4 || r.Counts().Bindings != 0 {
		t.Errorf("%d identities have ended: %s", ended, r.testApp.history())
	}
}

func TestASharedIdentityStandsForNoneOfItsUsers(t *testing.T) {
	r := newTestServer(t)
	core := r.udp(trustedHost, ana)
	core.thirdParty("P-Associated-URI: <" + ana + ">, <" + tel + ">")
	core.thirdParty("To: <"+ben+">", "P-Associated-URI: <"+ben+">, <"+tel+">")
	core.wantSender(tel, tel)
	core.wantSender(ben, tel, ben)
	core.thirdParty("Expires: 0", "P-Associated-URI: <"+ben+">")
	core.wantSender(ben, tel)
}

func TestNoUserActsAsAnotherThroughASharedIdentity(t *testing.T) {
	const first, second, unregistered = "sip:1@ims.example", "sip:2@ims.example", "sip:3@ims.example"
	r := newTestServer(t)
	core := r.udp(trustedHost, first)
	core.thirdParty("P-Associated-URI: <" + ana + ">, <" + first + ">, <" + tel + ">")
	core.wantSender(ana, first, tel)
	core.wantSender(unregistered, unregistered, tel)
	core.thirdParty("To: <"+second+">", "P-Associated-URI: <"+ana+">, <"+second+">")
	core.wantSender(second, second)
	core.thirdParty("To: <" + second + ">") // a refresh that leaves the set out
	core.wantSender(second, second)
	core.wantSender(first, tel)
}

func TestOnlyTheCoreNamesASet(t *testing.T) {
	proxy := newTestServer(t).udp(trustedHost, msisdn)
	for hop, sender := range map[string]string{
		trustedHost: ana,
		"scscf.ims.example;received=" + trustedHost: ana,
		untrustedHost: msisdn,
		trustedHost + ";received=" + untrustedHost: msisdn,
		"ue.invalid": msisdn,
	} {
		proxy.thirdParty("Via: SIP/2.0/UDP "+proxy.local()+";branch=z9hG4bKp, SIP/2.0/UDP "+hop+";branch=z9hG4bKu",
			"P-Associated-URI: <"+ana+">")
		proxy.wantSender(sender, msisdn)
		proxy.thirdParty("Expires: 0")
	}
}

func TestAQueryEndsNothing(t *testing.T) {
	r := newTestServer(t)
	core := r.udp(trustedHost, ana)
	listing := func(contacts string) []string {
		return []string{"Expires: 0", "Content-Type: message/sip", "", "SIP/2.0 200 OK", "Contact: " + contacts, "", ""}
	}
	core.thirdParty(enclosing("<sip:a@h>")...)
	core.thirdParty(enclosing("<sip:b@h>")...)
	core.thirdParty(enclosing("", "Expires: 0")...)
	core.thirdParty(listing("<sip:a@h>;expires=50, <sip:b@h>;expires=50")...)
	r.wantHistory("+contact sip:a@h; +contact sip:b@h")
	core.thirdParty(listing("<sip:a@h>;expires=0, <sip:b@h>;expires=50")...)
	core.thirdParty(enclosing("*", "Expires: 0")...)
	r.wantHistory("+contact sip:a@h; +contact sip:b@h; -contact sip:a@h; -contact sip:b@h (last)")
}
