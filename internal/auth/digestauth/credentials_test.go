package digestauth

import (
	"testing"

	"github.com/icholy/digest"
)

func TestEverySpellingOfCredentialsIsRead(t *testing.T) {
	want := digest.Credentials{
		Username: `a"b, <c`, Realm: "mc.example", Nonce: "n", URI: "sip:x;a=b", Response: "0f", Algorithm: "md5",
		Cnonce: "c", QOP: "AUTH", Nc: 0xfffffffe,
	}
	const value = "DIGEST\tUserName = \"a\\\"b, <c\"\t,Realm=\"mc.\\example\", NONCE=\"n\",Uri=\"sip:x;a=b\" ," +
		"Response=\"0f\",Algorithm=md5, x_y.z=a.b_c!, CNonce=\"c\", Qop=AUTH, NC=fffffffe, empty=\"\""
	if got, err := ParseCredentials(value); err != nil || *got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, other := range []string{"", "Bearer abc", "Digested a=b"} {
		if got, err := ParseCredentials(other); got != nil || err != nil {
			t.Errorf("%q was read as %+v, %v", other, got, err)
		}
	}
	for _, bad := range []string{"Digest realm", "Digest =a", `Digest realm="open`, "Digest nc=x", "Digest a b=c"} {
		if got, err := ParseCredentials(bad); err == nil {
			t.Errorf("%q was read as %+v", bad, got)
		}
	}
}

// The library is the client here, so the two computations share no code.
func TestResponsesOfAnotherImplementationMatch(t *testing.T) {
	for _, algorithm := range []string{"MD5", "SHA-256", "SHA-512-256"} {
		for _, qop := range [][]string{nil, {"auth"}} {
			sent, _ := digest.Digest(&digest.Challenge{Realm: "r", Nonce: "n", Algorithm: algorithm, QOP: qop},
				digest.Options{Method: "PUBLISH", URI: "sip:x", Username: "ana", Password: "secret", Count: 26})
			c, err := ParseCredentials(sent.String())
			if err != nil || !Matches(c, "PUBLISH", A1(c, "secret")) || Matches(c, "PUBLISH", A1(c, "other")) {
				t.Errorf("%s is misjudged: %v", sent, err)
			}
		}
	}
}
