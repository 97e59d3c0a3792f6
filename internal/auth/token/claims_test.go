package token

import (
	"fmt"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

func TestClaimsAsIssuersWriteThem(t *testing.T) {
	const ptt = "3gpp:mc:ptt_service"
	key := ecKey("k")
	v := newVerifier(t, fileIssuer(t, key))
	for name, changes := range map[string]object{
		"Keycloak": {
			"typ": "Bearer", "azp": "radio", "aud": []string{"mcxd", "account"}, "scope": "openid " + ptt,
			"realm_access": object{"roles": []string{"offline_access"}}, "mcptt_id": []string{alice},
			"mcdata_id": []string{},
		},
		"Okta":              {"ver": 1, "cid": "radio", "scope": nil, "scp": []string{"openid", ptt}},
		"Entra":             {"ver": "2.0", "roles": []string{"Crew"}, "scope": nil, "scp": "User.Read " + ptt},
		"both names":        {"scope": "openid", "scp": []string{ptt}},
		"other letter case": {"ſcope": 7, "iſs": "other", "CNF": object{"jkt": "x"}, "NBF": 1 << 40},
	} {
		t.Run(name, func(t *testing.T) {
			claims := accepts(t, v, sign(key, changes))
			want := [service.Count]ident.User{service.MCPTT: alice}
			if claims.Users != want || !claims.Opens(Service, service.MCPTT) {
				t.Errorf("got %+v", claims)
			}
		})
	}
	if accepts(t, v, sign(key, object{"scope": nil, "Scope": ptt, "SCP": ptt})).Opens(Service, service.MCPTT) {
		t.Error("a claim in another letter case gave a scope")
	}
}

func TestClaimsThatAreRefused(t *testing.T) {
	key, later := ecKey("k"), time.Now().Add(time.Hour).Unix()
	v := newVerifier(t, fileIssuer(t, key))
	for _, bad := range []struct {
		changes object
		why     string
	}{
		{object{"mcptt_id": nil, "MCPTT_ID": alice}, "names no user"},
		{object{"exp": nil, "Exp": later}, "no exp"},
		{object{"aud": nil, "AUD": "mcxd"}, "aud"},
		{object{"mcptt_id": []string{alice, "sip:bob@mcx.example"}}, "several values"},
		{object{"mcptt_id": []int{7}}, "wrong type"},
		{object{"typ": "DPoP", "cnf": object{"jkt": "thumbprint", "kc-jkt-type": "DPoP"}}, "bound to a key"},
		{object{"cnf": object{"x5t#S256": "thumbprint"}}, "bound to a key"},
	} {
		refuses(t, v, sign(key, bad.changes), bad.why)
	}

	twice := fmt.Sprintf(`{"iss":"https://idms.example","aud":"mcxd","exp":%d,"mcptt_id":%q,"mcptt_id":"sip:b@h"}`,
		later, alice)
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
	refuses(t, v, must(must(signer.Sign([]byte(twice))).CompactSerialize()), "repeated")
}
