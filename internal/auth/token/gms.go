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
	// Known is the JWKS that was last passed to Learned, or nil.
	Known   []byte
	Learned func(jwks []byte) error
}

// TrustGMS accepts the GMS's tokens as the node's own, an admin's too. Its keys are
// fetched once, and again whenever a token has an unknown key. Call it before any Verify.
func (v *Verifier) TrustGMS(gms GMS, log zerolog.Logger) (start func()) {
	s := newSource(Issuer{URL: gms.URL}, log)
	s.gms, s.client, s.minInterval = &gms, gms.Client, gmsPause
	if keys, err := s.parse(gms.Known); err == nil {
		s.current.Store(&keySet{document: gms.Known, keys: keys})
	}
	v.sources = append(v.sources, s)
	return func() { v.refreshers.Go(func() { s.fetchUntilSuccess(v.ctx) }) }
}

// fetchUntilSuccess retries until one fetch succeeds.
func (s *source) fetchUntilSuccess(ctx context.Context) {
	delays := backoff.Policy{First: gmsPause, Max: refetchPause}
	for retries := 0; s.refresh(ctx); retries++ {
		if !delays.Wait(ctx, retries) {
			return
		}
	}
}
