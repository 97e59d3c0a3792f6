package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"mcxd/internal/mc/service"
)

// object is JSON as an outside issuer might write it.
type object = map[string]any

func ecKey(id string) jose.JSONWebKey {
	return jose.JSONWebKey{Key: must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), KeyID: id, Algorithm: "ES256"}
}

// sign makes a good token, except for the changes. A nil change removes the claim.
func sign(key jose.JSONWebKey, changes object) string {
	claims := object{
		"iss": "https://idms.example", "aud": "mcxd", "exp": time.Now().Add(time.Hour).Unix(),
		"mcptt_id": alice, "scope": "openid 3gpp:mc:ptt_service",
	}
	maps.Copy(claims, changes)
	for name, value := range changes {
		if value == nil {
			delete(claims, name)
		}
	}
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, nil))
	return must(jwt.Signed(signer).Claims(claims).Serialize())
}

// jwks begins with a key of a type that does not exist, which must do no harm.
func jwks(keys ...jose.JSONWebKey) []byte {
	list := []json.RawMessage{[]byte(`{"kty":"future"}`)}
	for _, key := range keys {
		if public := key.Public(); public.Valid() {
			key = public
		}
		list = append(list, must(key.MarshalJSON()))
	}
	return must(json.Marshal(object{"keys": list}))
}

func publish(t *testing.T, issuer Issuer, document []byte) {
	t.Helper()
	if err := os.WriteFile(issuer.File, document, 0o600); err != nil {
		t.Fatal(err)
	}
}

func fileIssuer(t *testing.T, keys ...jose.JSONWebKey) Issuer {
	issuer := Issuer{File: filepath.Join(t.TempDir(), "jwks.json"), Issuer: "https://idms.example", Audience: "mcxd"}
	publish(t, issuer, jwks(keys...))
	return issuer
}

func TestAlgorithmsAndKeys(t *testing.T) {
	rs := jose.JSONWebKey{Key: must(rsa.GenerateKey(rand.Reader, 2048)), KeyID: "rs", Algorithm: "RS256"}
	weak := jose.JSONWebKey{Key: must(rsa.GenerateKey(rand.Reader, 1024)), KeyID: "weak", Algorithm: "RS256"}
	ed := jose.JSONWebKey{Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), KeyID: "ed", Algorithm: "EdDSA"}
	shared := jose.JSONWebKey{Key: make([]byte, 32), KeyID: "shared", Algorithm: "HS256"}
	es, encrypting := ecKey("es"), ecKey("enc")
	encrypting.Use = "enc"
	v := newVerifier(t, fileIssuer(t, rs, weak, ed, shared, es, encrypting))

	nameless, otherAlgorithm := es, rs
	nameless.KeyID, otherAlgorithm.Algorithm = "", "PS256"
	for _, key := range []jose.JSONWebKey{rs, ed, es, nameless} {
		accepts(t, v, sign(key, nil))
	}
	refuses(t, v, sign(shared, nil), "algorithm")
	refuses(t, v, sign(otherAlgorithm, nil), "signature is wrong")
	refuses(t, v, sign(weak, nil), "unknown key")
	refuses(t, v, sign(encrypting, nil), "unknown key")
	refuses(t, v, sign(ecKey("es"), nil), "signature is wrong")
	refuses(t, v, sign(ecKey(v.own.id), nil), "signature is wrong")

	claims := strings.Split(sign(es, nil), ".")[1]
	refuses(t, v, base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`))+"."+claims+".", "algorithm")
	for _, raw := range []string{"", "..", "a.b.c", claims} {
		refuses(t, v, raw, "malformed")
	}
	refuses(t, v, strings.Repeat("a", maxLength+1), "longer than")
}

func TestClaimChecks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, now := ecKey("k"), time.Now().Unix()
		v := newVerifier(t, fileIssuer(t, ecKey("k")), fileIssuer(t, key))
		for _, good := range []object{
			{"exp": now - 29}, {"nbf": now + 30}, {"exp": float64(now) + 0.5},
			{"aud": []string{"other", "mcxd"}}, {"mcxd_admin": true}, {"scope": nil},
		} {
			if accepts(t, v, sign(key, good)).Admin {
				t.Error("an outside issuer made an admin")
			}
		}
		for _, bad := range []struct {
			changes object
			why     string
		}{
			{object{"exp": now - 30}, "expired"},
			{object{"exp": nil}, "no exp"},
			{object{"exp": "soon"}, "wrong type"},
			{object{"nbf": now + 31}, "not valid yet"},
			{object{"iss": "https://other.example"}, "iss"},
			{object{"iss": nil}, "iss"},
			{object{"aud": "other"}, "aud"},
			{object{"aud": nil}, "aud"},
			{object{"scope": 7}, "wrong type"},
			{object{"mcptt_id": nil, "sub": alice}, "names no user"},
			{object{"mcdata_id": "alice\r\n"}, "mcdata_id is not a URI"},
		} {
			refuses(t, v, sign(key, bad.changes), bad.why)
		}

		open := fileIssuer(t, key)
		open.Issuer, open.Audience = "", ""
		accepts(t, newVerifier(t, open), sign(key, object{"iss": nil, "aud": nil}))
	})
}

func TestScopes(t *testing.T) {
	key := ecKey("k")
	v := newVerifier(t, fileIssuer(t, key))
	for _, c := range []struct {
		changes object
		want    string
	}{
		{
			object{
				"scope":     "3gpp:mc:ptt_service  3gpp:mc:video_service 3gpp:mc:data_config_management_service",
				"mcdata_id": alice,
			},
			"3gpp:mc:ptt_service 3gpp:mc:data_config_management_service",
		},
		{
			object{"scope": []string{"openid", "3gpp:mc:video_group_management_service"}, "mcvideo_id": alice},
			"3gpp:mc:video_group_management_service",
		},
		{
			object{
				"scope":      "3gpp:mcptt:ptt_server 3gpp:mcptt:group_management_server 3gpp:mcptt:config_management_server",
				"mcvideo_id": alice,
			},
			"3gpp:mc:ptt_service 3gpp:mc:ptt_group_management_service 3gpp:mc:ptt_config_management_service",
		},
		{object{"scope": "3gpp:mc:ptt_services"}, ""},
	} {
		claims := accepts(t, v, sign(key, c.changes))
		var open []string
		for _, svc := range service.All {
			for purpose := range purposeCount {
				if claims.Opens(purpose, svc) {
					open = append(open, purpose.Scope(svc))
				}
			}
		}
		if !slices.Equal(open, strings.Fields(c.want)) {
			t.Errorf("%v opens %v, want %s", c.changes, open, c.want)
		}
	}
}

func TestRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pass := func(d time.Duration) {
			time.Sleep(d)
			synctest.Wait()
		}
		first, second := ecKey("1"), ecKey("2")
		issuer := fileIssuer(t, first)
		v := newVerifier(t, issuer)
		older, newer := sign(first, nil), sign(second, nil)
		accepts(t, v, older)
		olderProof := must(v.Verify(older)).Proof
		pass(0)

		publish(t, issuer, jwks(first, second))
		refuses(t, v, newer, "unknown key") // too soon to fetch again
		pass(refetchPause)
		accepts(t, v, newer)
		accepts(t, v, older)

		publish(t, issuer, []byte(`{"error":"busy"}`))
		pass(refreshEvery)
		accepts(t, v, older)

		publish(t, issuer, append([]byte("\uFEFF"), jwks(second)...))
		pass(refreshEvery)
		refuses(t, v, older, "unknown key")
		newerProof := must(v.Verify(newer)).Proof
		if v.Recheck(&olderProof) == nil || v.Recheck(&newerProof) != nil {
			t.Error("the proofs do not follow the keys")
		}

		sameID := ecKey("2")
		publish(t, issuer, jwks(sameID))
		pass(refetchPause)
		accepts(t, v, sign(sameID, nil))
		refuses(t, v, newer, "signature is wrong")
		if v.Recheck(&newerProof) == nil {
			t.Error("a proof passed for another key with the same kid")
		}
	})
}

func TestIssuerThatIsLate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, issuer := ecKey("k"), Issuer{File: filepath.Join(t.TempDir(), "jwks.json")}
		v := newVerifier(t, issuer)
		refuses(t, v, sign(key, nil), "not available")
		synctest.Wait()
		publish(t, issuer, jwks(key))
		time.Sleep(refetchPause)
		accepts(t, v, sign(key, nil))
	})
}

func webVerifier(t *testing.T, handler http.HandlerFunc) *Verifier {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return newVerifier(t, Issuer{URL: must(url.Parse(server.URL))})
}

func TestUnknownKeysShareOneFetch(t *testing.T) {
	key := ecKey("k")
	var fetches atomic.Int32
	v := webVerifier(t, func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		must(w.Write(jwks(key)))
	})
	start := time.Now()
	accepts(t, v, sign(key, nil))
	for range 50 {
		refuses(t, v, sign(ecKey("other"), nil), "unknown key")
	}
	if got, most := fetches.Load(), 1+int32(time.Since(start)/refetchPause); got > most {
		t.Errorf("%d fetches, want at most %d", got, most)
	}
}

func TestBrokenIssuers(t *testing.T) {
	key := ecKey("k")
	for name, handler := range map[string]http.HandlerFunc{
		"silent": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"failing": func(w http.ResponseWriter, _ *http.Request) {
			http.Error(w, string(jwks(key)), http.StatusInternalServerError)
		},
		"huge": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(append(jwks(key), strings.Repeat(" ", maxJWKSSize)...))
		},
		"looping": func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/", http.StatusFound) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := webVerifier(t, handler)
			accepts(t, v, must(v.own.Issue(Grant{User: alice, Lifetime: time.Hour})))
			refuses(t, v, sign(key, nil), "not available")
		})
	}
}
