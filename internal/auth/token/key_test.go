package token

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/mc/service"
)

const alice = "sip:alice@mcx.example"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newVerifier(t testing.TB, issuers ...Issuer) *Verifier {
	v := NewVerifier(must(OpenKey(t.TempDir())), issuers, zerolog.Nop())
	v.Start()
	t.Cleanup(v.Close)
	return v
}

func accepts(t *testing.T, v *Verifier, raw string) *Claims {
	t.Helper()
	claims, err := v.Verify(raw)
	if err != nil {
		t.Fatalf("refused: %v", err)
	}
	return claims
}

func refuses(t *testing.T, v *Verifier, raw, why string) {
	t.Helper()
	claims, err := v.Verify(raw)
	if claims != nil || err == nil || !strings.Contains(err.Error(), why) {
		t.Fatalf("got %v, %v; want a refusal with %q", claims, err, why)
	}
	for part := range strings.SplitSeq(raw, ".") {
		if len(part) > 12 && strings.Contains(err.Error(), part) {
			t.Errorf("the error repeats the token: %v", err)
		}
	}
}

func TestOpenersShareOneKey(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "new", "data")
	keys := make([]*Key, 16)
	var openers sync.WaitGroup
	for i := range keys {
		openers.Go(func() { keys[i] = must(OpenKey(folder)) })
	}
	openers.Wait()
	later := must(OpenKey(folder))
	for _, key := range keys {
		if !key.private.Equal(later.private) {
			t.Fatal("two openers got different keys")
		}
	}
	files := must(os.ReadDir(folder))
	if len(files) != 1 || must(files[0].Info()).Mode() != 0o600 {
		t.Errorf("the folder has %v, want one file of mode 0600", files)
	}
}

func TestDamagedKeyIsKept(t *testing.T) {
	for _, damage := range []string{"", "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n"} {
		path := filepath.Join(t.TempDir(), keyFile)
		if err := os.WriteFile(path, []byte(damage), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := OpenKey(filepath.Dir(path)); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want an error that names the file", err)
		}
		if string(must(os.ReadFile(path))) != damage {
			t.Error("the file was replaced")
		}
	}
}

func TestOwnToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := newVerifier(t)
		raw := must(v.own.Issue(Grant{User: alice, Lifetime: time.Hour}))
		claims := accepts(t, v, raw)
		if claims.Admin || !claims.Expires.Equal(time.Now().Add(time.Hour)) {
			t.Errorf("got %+v", claims)
		}
		for _, svc := range service.All {
			for purpose := range purposeCount {
				if claims.Users[svc] != alice || !claims.Opens(purpose, svc) {
					t.Errorf("%s is not open to %s", purpose.Scope(svc), alice)
				}
			}
		}
		admin := must(v.own.Issue(Grant{User: alice, Admin: true, Lifetime: time.Hour}))
		if !accepts(t, v, admin).Admin {
			t.Error("the admin mark is lost")
		}
		refuses(t, v, admin[:strings.LastIndex(admin, ".")]+raw[strings.LastIndex(raw, "."):], "signature is wrong")
		refuses(t, newVerifier(t), raw, "unknown key")

		time.Sleep(time.Hour - time.Second)
		if accepts(t, v, raw) != claims {
			t.Error("a repeated token was verified again")
		}
		time.Sleep(time.Second)
		refuses(t, v, raw, "expired at 2000-01-01T01:00:00Z")
	})
}

func TestCacheIsBounded(t *testing.T) {
	v := newVerifier(t)
	v.cache.limit = 4000
	for range 20 {
		raw := must(v.own.Issue(Grant{User: alice, Lifetime: time.Hour}))
		accepts(t, v, raw)
		v.cache.put(raw, v.cache.get(raw))
		size := 0
		for _, entry := range v.cache.entries {
			size += entry.length
		}
		if size != v.cache.size || size > v.cache.limit {
			t.Fatalf("the cache holds %d bytes and counts %d", size, v.cache.size)
		}
	}
}

func FuzzVerify(f *testing.F) {
	v := newVerifier(f)
	f.Add(must(v.own.Issue(Grant{User: alice, Lifetime: time.Hour})))
	f.Add("e30.e30.")
	f.Fuzz(func(t *testing.T, raw string) {
		claims, err := v.Verify(raw)
		if err == nil && (claims.Admin || claims.Users[service.MCPTT] != alice) {
			t.Errorf("accepted claims that were never signed: %+v", claims)
		}
	})
}

func BenchmarkVerify(b *testing.B) {
	v := newVerifier(b)
	raw := must(v.own.Issue(Grant{User: alice, Lifetime: time.Hour}))
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			must(v.check(raw))
		}
	})
	b.Run("repeated", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			must(v.Verify(raw))
		}
	})
}
