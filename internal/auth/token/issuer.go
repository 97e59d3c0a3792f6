package token

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"
	"github.com/rs/zerolog"
)

const (
	refreshEvery = time.Minute     // how long a withdrawn key goes on working
	refetchPause = 5 * time.Second // the least time from one fetch to the next
	fetchTimeout = 3 * time.Second
	maxJWKSSize  = 1 << 20
	minRSABits   = 2048 // RFC 7518 3.3
)

// Issuer describes an outside identity management server whose tokens are accepted.
type Issuer struct {
	URL  *url.URL // where its JWKS is published, or nil
	File string   // the file that holds its JWKS, if URL is nil

	Issuer   string // if set, iss must equal it
	Audience string // if set, aud must include it

	// Roots, if set, returns the authorities that certify the host of URL, or nil for the system's.
	Roots func() *x509.CertPool
	// Store, if set, keeps the JWKS of URL, so that tokens are accepted if the issuer is down after a restart.
	Store KeyStore
}

// KeyStore keeps the JWKS that was last fetched from each URL.
type KeyStore interface {
	Load(url string) (jwks []byte) // nil if there is none
	Save(url string, jwks []byte) error
}

// keySet is one version of an issuer's JWKS. It never changes.
type keySet struct {
	document []byte
	keys     []jose.JSONWebKey
}

// source keeps the keys of an Issuer up to date.
type source struct {
	Issuer
	gms         *GMS // nil for an outside issuer
	minInterval time.Duration
	log         zerolog.Logger
	current     atomic.Pointer[keySet] // nil unless keys were stored or fetched
	// failing is set if the last fetch failed, and timedOut too if it used all its time.
	failing, timedOut atomic.Bool

	fetching sync.Mutex
	fetched  time.Time // when the last fetch ended
}

func newSource(issuer Issuer, log zerolog.Logger) *source {
	s := &source{Issuer: issuer, minInterval: refetchPause}
	s.log = log.With().Str("jwks", s.location()).Logger()
	if s.Store != nil {
		stored := s.Store.Load(s.location())
		if keys, err := s.parse(stored); err == nil {
			s.current.Store(&keySet{document: stored, keys: keys})
		}
	}
	return s
}

// location is the URL of the JWKS, without any password, or its file.
func (i *Issuer) location() string {
	if i.URL == nil {
		return i.File
	}
	return i.URL.Redacted()
}

func (s *source) refreshLoop(ctx context.Context) {
	for {
		maxAge := refreshEvery
		if s.failing.Load() {
			maxAge = s.minInterval
		}
		s.refresh(ctx, maxAge)
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.minInterval):
		}
	}
}

// refresh fetches the keys, unless that was tried less than maxAge ago. Callers that
// arrive during a fetch share it. After a failure the last keys stay in use.
func (s *source) refresh(ctx context.Context, maxAge time.Duration) (failing bool) {
	s.fetching.Lock()
	defer s.fetching.Unlock()
	failing = s.failing.Load()
	if time.Since(s.fetched) < maxAge {
		return failing
	}
	err := s.fetch(ctx)
	switch {
	case err != nil && !failing && ctx.Err() == nil:
		s.log.Warn().Err(err).Msg("cannot get a token issuer's keys; keeping those known, and trying again")
	case err == nil && failing:
		s.log.Info().Msg("a token issuer's keys are available again")
	}
	s.fetched = time.Now()
	s.failing.Store(err != nil)
	s.timedOut.Store(errors.Is(err, context.DeadlineExceeded))
	return err != nil
}

func (s *source) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	body, err := s.open(ctx)
	if status, ok := errors.AsType[statusError](err); ok && status < 500 && s.gms != nil { // it issues no tokens
		s.current.CompareAndSwap(nil, &keySet{})
		return nil
	}
	if err != nil {
		return err
	}
	defer body.Close()
	document, err := io.ReadAll(io.LimitReader(body, maxJWKSSize+1))
	if err != nil {
		return err
	}
	if len(document) > maxJWKSSize {
		return fmt.Errorf("the JWKS is larger than %d bytes", maxJWKSSize)
	}
	if known := s.current.Load(); known != nil && bytes.Equal(known.document, document) {
		s.save(document)
		return nil
	}
	keys, err := s.parse(document)
	if err != nil {
		return err
	}
	s.save(document)
	s.current.Store(&keySet{document: document, keys: keys})
	s.log.Info().Int("keys", len(keys)).Msg("loaded a token issuer's keys")
	return nil
}

// save only warns of a failure, since new keys must work while the store is unavailable.
// The next fetch tries again.
func (s *source) save(document []byte) {
	if s.Store == nil || bytes.Equal(s.Store.Load(s.location()), document) {
		return
	}
	if err := s.Store.Save(s.location(), document); err != nil {
		s.log.Warn().Err(err).Msg("cannot store a token issuer's keys for the next start")
	}
}

func (s *source) client() *http.Client {
	if s.gms != nil {
		return s.gms.Client
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, ForceAttemptHTTP2: true}
	if s.Roots != nil {
		transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: s.Roots()}
	}
	return &http.Client{Transport: transport, CheckRedirect: checkRedirect}
}

func checkRedirect(next *http.Request, earlier []*http.Request) error {
	if earlier[0].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("redirected from HTTPS to plain HTTP")
	}
	if len(earlier) > 5 {
		return errors.New("redirected too often")
	}
	return nil
}

// statusError is an issuer's response status other than 200.
type statusError int

func (e statusError) Error() string { return fmt.Sprintf("the issuer answered with status %d", int(e)) }

func (s *source) open(ctx context.Context) (io.ReadCloser, error) {
	if s.URL == nil {
		return os.Open(s.File)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.URL.String(), nil)
	if err != nil {
		return nil, err
	}
	response, err := s.client().Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		response.Body.Close()
		return nil, statusError(response.StatusCode)
	}
	return response.Body, nil
}

// parse keeps the keys that can check a signature. One that we cannot use does
// not invalidate the others (RFC 7517 5).
func (s *source) parse(document []byte) ([]jose.JSONWebKey, error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(bytes.TrimPrefix(document, []byte("\uFEFF")), &set); err != nil || set.Keys == nil {
		return nil, errors.New(`not a JWKS: expected a JSON object with a "keys" array, as at the issuer's jwks_uri`)
	}
	var keys []jose.JSONWebKey
	for i, text := range set.Keys {
		key, err := parsePublicKey(text)
		if err != nil {
			s.log.Warn().Err(err).Int("position", i+1).Msg("ignoring a key of a token issuer")
		} else if key.Use == "" || key.Use == "sig" {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

func parsePublicKey(text []byte) (jose.JSONWebKey, error) {
	var key jose.JSONWebKey
	if err := key.UnmarshalJSON(text); err != nil {
		return key, err
	}
	if key = key.Public(); !key.Valid() {
		return key, errors.New("not an RSA, EC or Ed25519 key")
	}
	if public, ok := key.Key.(*rsa.PublicKey); ok && public.N.BitLen() < minRSABits {
		return key, fmt.Errorf("an RSA key needs at least %d bits", minRSABits)
	}
	return key, nil
}

// checkSignature returns the thumbprint of the key that signed the token.
func (k *keySet) checkSignature(signed *jose.JSONWebSignature) (string, error) {
	if k == nil {
		return "", errUnknownKey
	}
	header := signed.Signatures[0].Header
	refusal := errUnknownKey
	for _, key := range k.keys {
		if header.KeyID != "" && key.KeyID != "" && header.KeyID != key.KeyID {
			continue
		}
		if key.Algorithm == "" || key.Algorithm == header.Algorithm {
			if _, err := signed.Verify(key.Key); err == nil {
				return thumbprintOf(key), nil
			}
		}
		refusal = errSignature
	}
	return "", refusal
}

// thumbprintOf identifies a key better than its kid, which an issuer may leave out or use again.
func thumbprintOf(key jose.JSONWebKey) string {
	sum, _ := key.Thumbprint(crypto.SHA256) // every kind that parsePublicKey accepts has one
	return base64.RawURLEncoding.EncodeToString(sum)
}
