package token

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/rs/zerolog"
)

// gmsPause is shorter than refetchPause, so that a GMS that starts second is soon heard.
const gmsPause = 100 * time.Millisecond

// GMS is the node that issues this system's tokens, if that is another process.
type GMS struct {
	URL    *url.URL // of its JWKS
	Client *http.Client
	// Known is the JWKS that Learned was last given, or nil.
	Known   []byte
	Learned func(jwks []byte) error
}

// TrustGMS accepts the GMS's tokens as the node's own, an admin's too. Its keys are
// fetched once, and again whenever a token has another. Call it before any Verify.
func (v *Verifier) TrustGMS(gms GMS, log zerolog.Logger) (start func()) {
	s := newSource(Issuer{URL: gms.URL}, log)
	s.gms, s.client, s.pause = &gms, gms.Client, gmsPause
	if keys, err := s.parse(gms.Known); err == nil {
		s.current.Store(&keySet{document: gms.Known, keys: keys})
	}
	v.sources = append(v.sources, s)
	return func() { v.followers.Go(func() { s.fetchOnce(v.ctx) }) }
}

// fetchOnce tries until the issuer has answered.
func (s *source) fetchOnce(ctx context.Context) {
	for delay := gmsPause; s.refresh(ctx); delay = min(2*delay, refetchPause) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(delay):
		}
	}
}
