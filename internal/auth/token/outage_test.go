package token

import (
	"errors"
	"net/http"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type memoryStore struct {
	mu     sync.Mutex
	jwks   []byte
	broken bool
}

func (m *memoryStore) Load(string) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.jwks
}

func (m *memoryStore) Save(_ string, jwks []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.broken {
		return errors.New("the disk is full")
	}
	m.jwks = jwks
	return nil
}

func TestWhatIsTemporaryWhileAnIssuerIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		known, newer := ecKey("1"), ecKey("2")
		issuer := fileIssuer(t, known, newer)
		issuer.Store = &memoryStore{jwks: jwks(known)}
		if err := os.Remove(issuer.File); err != nil {
			t.Fatal(err)
		}
		// The second issuer's key has no kid, so it is tried on every token.
		v := newVerifier(t, issuer, fileIssuer(t, ecKey("")))
		accepts(t, v, sign(known, nil))
		if _, err := v.Verify(sign(newer, nil)); !errors.Is(err, ErrUnavailable) {
			t.Errorf("a key that may be new: %v", err)
		}
		refuses(t, v, sign(ecKey("1"), nil), "signature is wrong")
		refuses(t, v, sign(newer, object{"iss": "https://other.example"}), "signature is wrong")
		refuses(t, v, sign(newer, object{"exp": 1}), "expired")
		refuses(t, v, sign(newer, object{"mcptt_id": nil}), "names no user")

		// The issuer's present keys replace the stored ones, without a token that asks for it.
		publish(t, issuer, jwks(newer))
		time.Sleep(refetchPause)
		synctest.Wait()
		refuses(t, v, sign(known, nil), "signature is wrong")
		accepts(t, v, sign(newer, nil))
	})
}

func TestKeysWorkThoughTheyCannotBeStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key, store := ecKey("k"), &memoryStore{broken: true}
		issuer := fileIssuer(t, key)
		issuer.Store = store
		accepts(t, newVerifier(t, issuer), sign(key, nil))
		synctest.Wait()
		store.broken = false
		time.Sleep(refreshEvery)
		synctest.Wait()
		if string(store.Load("")) != string(jwks(key)) {
			t.Error("the next fetch did not store the keys")
		}
	})
}

func TestRequestsDoNotWaitForASilentIssuer(t *testing.T) {
	t.Parallel()
	raw := sign(ecKey("k"), nil)
	v := webVerifier(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	refuses(t, v, raw, "not available")
	fetching := &v.sources[0].fetching // held as by the next fetch, so a request that waits never returns
	fetching.Lock()
	defer fetching.Unlock()
	refuses(t, v, raw, "not available")
}
