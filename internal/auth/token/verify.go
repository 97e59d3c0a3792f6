package token

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"
	"github.com/rs/zerolog"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

const (
	maxLength = 16 << 10
	// clockSkew is allowed to outside issuers (TS 33.180 annex B). Our own
	// tokens are made by our own clock.
	clockSkew = 30 * time.Second
)

var algorithms = []jose.SignatureAlgorithm{
	jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512,
	jose.ES256, jose.ES384, jose.ES512, jose.EdDSA,
}

// ErrUnavailable is the one error of Verify after which the same token may be accepted later.
// It calls for a temporary status, because a client discards a token that is refused.
var ErrUnavailable = errors.New("the access token cannot be checked now: its issuer's keys are not available")

// RetryAfter is the Retry-After for ErrUnavailable: the seconds until the keys are fetched again.
const RetryAfter = "5"

// No error repeats any text of the token, so each is safe in a header or a log.
var (
	errMalformed = errors.New("the access token is malformed: " +
		"expected a signed JWT, three base64url parts joined by dots")
	errClaims = errors.New("the access token is malformed: " +
		"its claims are not a JSON object, or one is repeated or has the wrong type")
	errAlgorithm  = errors.New("the access token's algorithm is not accepted: sign with RSA, ECDSA or EdDSA")
	errUnknownKey = errors.New("the access token is signed by an unknown key: " +
		"give mcxd token the server's --data, or list the issuer in tokens.issuers")
	errSignature = errors.New("the access token's signature is wrong")
	errIssuer    = errors.New("the access token's iss is not the issuer configured for its key")
	errAudience  = errors.New("the access token's aud lacks the audience configured for its issuer")
)

// Verifier checks tokens. It is safe for concurrent use.
type Verifier struct {
	own     *Key
	sources []*source
	cache   cache
	basisOf func(ident.User) string

	ctx        context.Context // ends with Close, and all fetches with it
	stop       context.CancelFunc
	refreshers sync.WaitGroup
}

// NewVerifier accepts the tokens of our own key and of the issuers.
func NewVerifier(own *Key, issuers []Issuer, log zerolog.Logger) *Verifier {
	v := &Verifier{own: own, cache: cache{limit: maxCachedBytes}}
	v.ctx, v.stop = context.WithCancel(context.Background())
	for _, issuer := range issuers {
		v.sources = append(v.sources, newSource(issuer, log))
	}
	return v
}

// Start fetches and refreshes the issuers' keys in the background until Close.
func (v *Verifier) Start() {
	for _, s := range v.sources {
		work := s.refreshLoop
		if s.gms != nil {
			work = s.fetchUntilSuccess
		}
		v.refreshers.Go(func() { work(v.ctx) })
	}
}

// Close stops refreshing the issuers' keys.
func (v *Verifier) Close() {
	v.stop()
	v.refreshers.Wait()
}

// verified is a token with a good signature.
type verified struct {
	claims *Claims
	from   time.Time // when it becomes valid, skew included
	signer string    // as in Proof.Key
	source *source   // nil for our own key
	keys   *keySet   // the version of the source's keys that verified it
}

// Verify returns the claims of a token that is valid now, or the reason why it is not.
// A token of an unknown key can make it wait a few seconds for an issuer, so do
// not call it inside a transaction.
func (v *Verifier) Verify(raw string) (*Claims, error) {
	if len(raw) > maxLength {
		return nil, fmt.Errorf("the access token is longer than %d bytes", maxLength)
	}
	entry := v.cache.get(raw)
	if entry == nil || entry.source != nil && entry.source.current.Load() != entry.keys {
		var err error
		if entry, err = v.check(raw); err != nil {
			return nil, err
		}
		v.cache.put(raw, entry)
	}
	switch now := time.Now(); {
	case !now.Before(entry.claims.Proof.Until()):
		return nil, expired(entry.claims.Expires)
	case now.Before(entry.from):
		return nil, errors.New("the access token is not valid yet: check its nbf and the clocks")
	}
	if err := v.checkBasis(&entry.claims.Proof); err != nil {
		return nil, err
	}
	return entry.claims, nil
}

// check makes the checks that do not depend on the time.
func (v *Verifier) check(raw string) (*verified, error) {
	signed, err := jose.ParseSignedCompact(raw, algorithms)
	if other, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok && other.Got != "" {
		return nil, errAlgorithm
	} else if err != nil {
		return nil, errMalformed
	}
	var body payload
	if json.Unmarshal(signed.UnsafePayloadWithoutVerification(), &body) != nil {
		return nil, errClaims
	}
	entry, skew := &verified{signer: v.own.id}, time.Duration(0)
	own := signed.Signatures[0].Header.KeyID == v.own.id
	if own {
		if _, err := signed.Verify(&v.own.private.PublicKey); err != nil {
			return nil, errSignature
		}
	} else {
		skew = clockSkew
		if entry, err = v.findIssuer(signed, &body); errors.Is(err, ErrUnavailable) {
			return nil, cmp.Or(body.invalidWithAnyKey(), err)
		} else if err != nil {
			return nil, err
		}
	}
	if entry.claims, err = body.claims(); err != nil {
		return nil, err
	}
	entry.claims.Admin = body.Admin && (own || entry.source.gms != nil)
	entry.claims.Proof = Proof{Own: own, Key: entry.signer, End: entry.claims.Expires.Add(skew).Unix()}
	if body.Seal != "" {
		entry.claims.Proof.Seal, entry.claims.Proof.User = body.Seal, entry.claims.Users[service.MCPTT]
	}
	entry.from = body.NotBefore.Time().Add(-skew)
	return entry, nil
}

// invalidWithAnyKey returns why waiting for the issuer's keys would not help, or nil.
func (p *payload) invalidWithAnyKey() error {
	claims, err := p.claims()
	if err == nil && time.Since(claims.Expires) >= clockSkew {
		return expired(claims.Expires)
	}
	return err
}

// findIssuer tries the keys that we know, and then fresh ones. A wrong signature
// also causes a fetch, because some issuers keep the kid when they change keys.
func (v *Verifier) findIssuer(signed *jose.JSONWebSignature, body *payload) (*verified, error) {
	if entry, err := v.matchIssuer(signed, body); err == nil {
		return entry, nil
	}
	var fetches sync.WaitGroup
	for _, s := range v.sources {
		// Requests do not wait for an outside issuer that is known not to answer: refreshLoop retries it.
		if s.checkIssAndAud(body) == nil && (s.gms != nil || !s.timedOut.Load()) {
			fetches.Go(func() { s.refresh(v.ctx, s.minInterval) })
		}
	}
	fetches.Wait()
	return v.matchIssuer(signed, body)
}

// refusals is ordered from the least informative to the most.
var refusals = []error{errUnknownKey, errSignature, errIssuer, errAudience, ErrUnavailable}

func (v *Verifier) matchIssuer(signed *jose.JSONWebSignature, body *payload) (*verified, error) {
	best := 0
	for _, s := range v.sources {
		keys, mismatch := s.current.Load(), s.checkIssAndAud(body)
		signer, err := keys.checkSignature(signed)
		switch {
		case err == nil && mismatch == nil:
			return &verified{signer: signer, source: s, keys: keys}, nil
		case err == nil:
			err = mismatch
		case errors.Is(err, errUnknownKey) && mismatch == nil && (keys == nil || s.failing.Load()):
			err = ErrUnavailable // the issuer may have that key by now
		}
		best = max(best, slices.Index(refusals, err))
	}
	return nil, refusals[best]
}

func (i *Issuer) checkIssAndAud(body *payload) error {
	switch {
	case i.Issuer != "" && body.Issuer != i.Issuer:
		return errIssuer
	case i.Audience != "" && !body.Audience.Contains(i.Audience):
		return errAudience
	}
	return nil
}
