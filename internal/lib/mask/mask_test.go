package mask

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
)

const aJWT = "eyJhbGciOiJFUzI1NiJ9.eyJtY3B0dF9pZCI6InNpcDphQGIifQ.c2lnbmF0dXJl-_"

// What is between « and » must be masked, and nothing else.
var samples = []string{
	"Authorization: Bearer «opaque»\r\nTo: <sip:bob@mcx.example>",
	"proxy-AUTHORIZATION :\r\n bearer\r\n «one»\r\n\t«two»\r\nTo: x",
	"Authorization: Basic «YTpi»\r\n",
	"Authorization: «no-scheme at all»\r\n",
	"Authorization:\r\nTo: x",
	"Cookie: «a=b; c=d»\r\n",
	`Authorization: Digest username="bob", nonce="n", Response = "«0a1b»", cnonce="c"`,
	"Authorization: Digest response=«0a1b»,nc=1\r\nAuthentication-Info: rspauth=\"«ff»\"",
	"Content-Type: message/sip\r\n\r\nREGISTER sip:x SIP/2.0\r\n  Authorization: Bearer «nested»\r\n",
	`<mcptt-access-token type="Normal"> <mcpttString>«opaque»</mcpttString></mcptt-access-token><a>b</a>`,
	`<v:mcvideo-access-token xmlns:v="http://x/y">«<![CDATA[a b]]>»</v:mcvideo-access-token>`,
	`<mcdata-access-token><mcdataString>«cut-short-in-the-midd»`,
	`<mcptt-access-token type="Normal"/><idms-token-endpoint>http://x/token</idms-token-endpoint>`,
	"<password>«two words»</password>",
	"GET /x?access_token=«abc%20d»&user=bob&client_secret=«s» HTTP/1.1",
	`{"name":"bob","password": "«a\"b»","refresh_token":"«r»"}`,
	"From: <sip:bob:«hunter2»@mcx.example:5060>;tag=1 postgres://u:«p»@db/x",
	"Subject: «" + aJWT + "»\r\n",
	"sip:«" + strings.ToLower(aJWT) + "»@mcx.example",
	"X-Auth: Bearer «0123456789abcdef0123»",
	"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:«PS1uQCVeeCFCanVmcjkp»|2^20",
	"the request has no access token; send Authorization: Bearer with an access token, such as mcxd token prints",
	"the token: it has expired; <mcptt-access-token> is empty",
	`WWW-Authenticate: Bearer error="invalid_token", scope="a"`,
	"Contact: <sip:heyjude.smith@[::1]:5060;x=a@b>, <sip:10.0.0.1:5060>",
}

func read(sample string) (text, masked string) {
	asterisks := func(s string) string { return strings.Repeat("*", len(s)-len("«»")) }
	return strings.NewReplacer("«", "", "»", "").Replace(sample),
		regexp.MustCompile("«.*?»").ReplaceAllStringFunc(sample, asterisks)
}

func TestMask(t *testing.T) {
	for _, sample := range samples {
		text, want := read(sample)
		got := []byte(text)
		if found := Mask(got); string(got) != want || found != (text != want) {
			t.Errorf("found %v\n got %q\nwant %q", found, got, want)
		}
	}
}

func FuzzMaskJSONKeepsTheStructure(f *testing.F) {
	for _, sample := range samples {
		text, _ := read(sample)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		type event struct{ Reason, After string }
		var before, after event
		line, _ := json.Marshal(event{text, "kept"})
		if json.Unmarshal(line, &before) != nil || json.Unmarshal(MaskJSON(line), &after) != nil {
			t.Fatalf("not JSON: %s", MaskJSON(line))
		}
		want := []byte(before.Reason)
		if Mask(want); after != (event{string(want), "kept"}) {
			t.Errorf("got %q, want %q", after, want)
		}
	})
}

func BenchmarkMask(b *testing.B) {
	units := []string{"To: <sip:bob@mcx.example>\r\n", "<token>", "sip:", "eyJ ", "token ", "a authorization:"}
	for _, unit := range units {
		text := strings.Repeat(unit, 64<<10/len(unit))
		b.Run(strings.TrimSpace(unit), func(b *testing.B) {
			b.SetBytes(int64(len(text)))
			for b.Loop() {
				Mask([]byte(text))
			}
		})
	}
}
