package token

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"

	"mcxd/internal/mc/ident"
)

var errBasisChanged = errors.New("the console's login has ended or is another server's: " +
	"its password or console.admins has changed, so log in again")

// FollowBasis sets the function that returns a user's current Grant.Basis, or "" if it has none.
// Call it before the first Verify.
func (v *Verifier) FollowBasis(of func(ident.User) string) { v.basisOf = of }

// checkBasis refuses another key's sealed token, since only its issuer knows the basis.
func (v *Verifier) checkBasis(p *Proof) error {
	if p.Seal == "" || p.Own && v.basisOf != nil && p.Seal == v.own.seal(v.basisOf(p.User)) {
		return nil
	}
	return errBasisChanged
}

// seal returns an HMAC of the basis. With a plain hash, a token's reader could test guesses of the basis.
func (k *Key) seal(basis string) string {
	if basis == "" {
		return ""
	}
	secret, _ := k.private.Bytes() // a key that was parsed is valid
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(basis))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}
