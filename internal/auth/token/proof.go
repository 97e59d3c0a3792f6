package token

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"mcxd/internal/mc/ident"
)

var errKeyWithdrawn = errors.New("the key that signed the access token has been withdrawn")

// Proof is what is stored of a verified token, to check later whether it is still
// valid. Unlike the token, it is no secret.
type Proof struct {
	Own bool   `cbor:"1,keyasint,omitempty"` // signed by the node's own key
	Key string `cbor:"2,keyasint"`           // the thumbprint of the key
	End int64  `cbor:"3,keyasint"`           // in seconds since 1970, skew included
	// Seal is that of the Grant's Basis, if it had one, and User is whose basis that is.
	Seal string     `cbor:"4,keyasint,omitempty"`
	User ident.User `cbor:"5,keyasint,omitempty"`
}

// Until is when the token stops being valid, unless its key is withdrawn first.
func (p *Proof) Until() time.Time { return time.Unix(p.End, 0) }

func expired(at time.Time) error {
	return fmt.Errorf("the access token expired at %s", at.UTC().Format(time.RFC3339))
}

// Recheck returns why a verified token is no longer valid, or nil. It never waits, so
// it assumes that an issuer whose keys have not been fetched yet has withdrawn none.
func (v *Verifier) Recheck(p *Proof) error {
	mayHold := func(s *source) bool {
		set := s.current.Load()
		isSigner := func(key jose.JSONWebKey) bool { return thumbprintOf(key) == p.Key }
		return set == nil || slices.ContainsFunc(set.keys, isSigner)
	}
	switch {
	case !time.Now().Before(p.Until()):
		return expired(p.Until())
	case p.Own && p.Key != v.own.id, !p.Own && !slices.ContainsFunc(v.sources, mayHold):
		return errKeyWithdrawn
	}
	return v.checkBasis(p)
}
