package token

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/rs/zerolog"

	"mcxd/internal/lib/backoff"
)

// gmsPause is shorter than refetchPause, so that the keys of a GMS that starts later are fetched soon.
const gmsPause = 100 * time.Millisecond

// GMS is the node that issues this system's tokens, if that is another process.
type GMS struct {
	URL    *url.URL // of its JWKS
	Client *http.Client
	Store  KeyStore
}

// TrustGMS accepts the GMS's tokens as the node's own, an admin's too. Its keys are
// fetched once, and again whenever a token has an unknown key. Call it before Start and any Verify.
func (v *Verifier) TrustGMS(gms GMS, log zerolog.Logger) {
	s := newSource(Issuer{URL: gms.URL, Store: gms.Store}, log)
	s.gms, s.minInterval = &gms, gmsPause
	v.sources = append(v.sources, s)
}

// fetchUntilSuccess retries until one fetch succeeds.
func (s *source) fetchUntilSuccess(ctx context.Context) {
	delays := backoff.Policy{First: gmsPause, Max: refetchPause}
	for retries := 0; s.refresh(ctx, s.minInterval); retries++ {
		if !delays.Wait(ctx, retries) {
			return
		}
	}
}
