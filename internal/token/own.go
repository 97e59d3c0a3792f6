package token

import "github.com/go-jose/go-jose/v4"

// Key gives the node's own key.
func (v *Verifier) Key() *Key { return v.own }

// Public gives the key as a JWKS lists it.
func (k *Key) Public() jose.JSONWebKey {
	return jose.JSONWebKey{Key: &k.private.PublicKey, KeyID: k.id, Algorithm: string(jose.ES256), Use: "sig"}
}
