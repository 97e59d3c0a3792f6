package sip

import (
	"strconv"
	"strings"
	"testing"

	"github.com/icholy/digest"
)

const unasserted = "P-Asserted-Identity:"

// authorization answers the first challenge of a 401.
func (p *testClient) authorization(refusal *wireMessage, method, password string, count int) string {
	p.t.Helper()
	challenge, err := digest.ParseChallenge(refusal.Get("WWW-Authenticate"))
	if err != nil {
		p.t.Fatal(err)
	}
	credentials, err := digest.Digest(challenge, digest.Options{
		Method: method, URI: "sip:mc.example", Username: "impi@ims", Password: password, Count: count,
	})
	if err != nil {
		p.t.Fatal(err)
	}
	return "Authorization: " + credentials.String()
}

func (p *testClient) register(password string, lines ...string) *wireMessage {
	p.t.Helper()
	lines = append(lines, unasserted)
	authorization := p.authorization(p.do(401, "REGISTER", lines...), "REGISTER", password, 1)
	return p.do(200, "REGISTER", append(lines, authorization)...)
}

func TestAssertedIdentityCountsOnlyFromATrustedPeer(t *testing.T) {
	r := newTestServer(t)
	for _, p := range r.both(untrustedHost, ana) {
		for _, method := range []string{"INFO", "REGISTER", "SUBSCRIBE", "PUBLISH"} {
			want(t, p.do(401, method, "Event: board"), "Warning", "--trust")
		}
	}
	core := r.udp(trustedHost, ana)
	want(t, core.do(200, "INFO", "From: <sip:anonymous@anonymous.invalid>"), "Sender", ana)
	core.do(401, "INFO", unasserted)
	core.do(403, "REGISTER", "P-Asserted-Identity: <"+ben+">")
}

func TestDigest(t *testing.T) {
	for _, algorithm := range []string{"MD5", "SHA-256", "SHA-512-256"} {
		t.Run(algorithm, func(t *testing.T) {
			r := newTestServer(t, func(c *Config) { c.DigestAlgorithms = []string{algorithm} })
			p := r.udp(untrustedHost, ana)
			challenge := p.do(401, "INFO",
				`Authorization: Digest username="a", realm="mc.example", nonce="", response=""`)
			p.do(403, "INFO", p.authorization(challenge, "INFO", "ben-secret", 1))
			p.do(403, "INFO", p.authorization(challenge, "REGISTER", "ana-secret", 1))
			p.do(403, "INFO", "From: <sip:nobody@mc.example>", p.authorization(challenge, "INFO", "", 1))
			good := p.authorization(challenge, "INFO", "ana-secret", 1)
			r.udp("127.0.0.3", ana).do(401, "INFO", good)
			want(t, p.do(200, "INFO", good), "Sender", ana)
			want(t, p.do(401, "INFO", good), "WWW-Authenticate", "stale=true")
			p.do(200, "INFO", p.authorization(challenge, "INFO", "ana-secret", 2))
			if log := r.log.String(); strings.Contains(log, "response=") {
				t.Errorf("the log has credentials: %s", log)
			}
		})
	}
}

func TestRegisteredFlowCarriesItsIdentities(t *testing.T) {
	r := newTestServer(t)
	for _, p := range r.both(untrustedHost, ana) {
		p.register("ana-secret")
		want(t, p.do(200, "INFO", "P-Asserted-Identity: <"+ben+">"), "Sender", ana)
		anonymous := p.do(200, "INFO", "From: <sip:anonymous@anonymous.invalid>", "P-Preferred-Identity: <"+ana+">")
		want(t, anonymous, "Sender", ana)
		p.do(401, "INFO", "From: <"+ben+">")
		p.do(401, "REGISTER", "To: <"+ben+">")
		r.udp(untrustedHost, ana).do(401, "INFO")
		p.user = ben
		p.register("ben-secret")
		want(t, p.do(200, "INFO"), "Sender", ben)
		p.do(200, "REGISTER", "Expires: 0")
		p.do(401, "INFO")
	}
}

func TestUsersBehindOneProxyCannotSpeakForEachOther(t *testing.T) {
	proxy := newTestServer(t).udp(untrustedHost, ana)
	const anasPhone = "v: SIP/2.0/UDP 127.0.0.9:5060;branch=z9hG4bKa"
	proxy.register("ana-secret", anasPhone)
	proxy.do(200, "INFO", anasPhone)
	proxy.do(401, "INFO", anasPhone+";received=127.0.0.8")
	proxy.do(401, "INFO", anasPhone+";received=127.0.0.9;received=127.0.0.8")
	proxy.do(401, "INFO")
}

func TestTokenCannotClaimAnotherUsersIdentity(t *testing.T) {
	r := newTestServer(t)
	const token, phone = "Token: for " + ana, "sip:001@ims.example"
	p := r.udp(untrustedHost, ana)
	want(t, p.do(200, "INFO", token), "Sender", ana)
	p.do(403, "INFO", "Token: forged")
	p.do(401, "INFO", token, "From: <"+ben+">")
	p.do(403, "INFO", token, "From: <sip:cleo@mc.example>")

	p.user = phone
	p.do(200, "REGISTER", token)
	want(t, p.do(200, "INFO"), "Sender", phone+" as "+ana)
	r.udp(untrustedHost, phone).do(403, "REGISTER", "Token: for "+ben)

	// The identity's real owner is not locked out, and the token holder cannot remove the owner's binding.
	owner := r.udp(trustedHost, phone)
	if contacts := owner.do(200, "REGISTER").Values("Contact"); len(contacts) != 1 {
		t.Errorf("the owner sees %q", contacts)
	}
	p.do(200, "REGISTER", "Contact: *", "Expires: 0")
	owner.do(200, "INFO", unasserted)
}

func TestLimitedTokenDoesNotBecomeAPassword(t *testing.T) {
	p := newTestServer(t).udp(untrustedHost, ana)
	p.do(200, "REGISTER", "Token: limited for "+ana)
	want(t, p.do(200, "INFO"), "Sender", ana+" as "+ana)
}

func TestLimitsCountAgainstATokensHolder(t *testing.T) {
	r := newTestServer(t, func(c *Config) { c.MaxSubscriptions = 1 })
	p := r.udp(untrustedHost, "sip:first@ims.example")
	const token = "Token: for " + ana
	p.subscribe(token)
	p.notified("empty")
	for i := range maxTokenIdentities {
		p.user = "sip:" + strconv.Itoa(i) + "@ims.example"
		p.do(200, "REGISTER", token)
	}
	p.do(200, "REGISTER")
	p.do(403, "SUBSCRIBE", "Event: board")
	p.user = "sip:more@ims.example"
	want(t, p.do(403, "REGISTER", token), "Warning", "limit")
}
