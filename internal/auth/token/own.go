package token

import (
	"fmt"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Key returns the node's own key.
func (v *Verifier) Key() *Key { return v.own }

// Public returns the key as a JWKS lists it.
func (k *Key) Public() jose.JSONWebKey {
	return jose.JSONWebKey{Key: &k.private.PublicKey, KeyID: k.id, Algorithm: string(jose.ES256), Use: "sig"}
}

// Scopes lists every scope that grants access to a server, those of Release 13 last.
func Scopes() []string {
	names := strings.Fields(string(everyScope()))
	for _, purpose := range scopeNames {
		names = append(names, purpose.release13)
	}
	return names
}

// ScopesOf lists the scopes that a client of one service needs.
func ScopesOf(svc service.ID) []string {
	return []string{Service.Scope(svc), GroupManagement.Scope(svc), ConfigManagement.Scope(svc)}
}

// Access is what a user's login grants to a client. It cannot make an admin.
type Access struct {
	Issuer, Client string
	Users          [service.Count]ident.User
	Scopes         []string
	Expires        time.Time
}

// IssueAccess signs the access token of a login.
func (k *Key) IssueAccess(a Access) (string, error) {
	return k.sign(payload{
		Issuer: a.Issuer, ClientID: words(a.Client), Expires: jwt.NewNumericDate(a.Expires),
		Scope:     words(strings.Join(a.Scopes, " ")),
		MCPTTID:   words(a.Users[service.MCPTT]),
		MCVideoID: words(a.Users[service.MCVideo]),
		MCDataID:  words(a.Users[service.MCData]),
	})
}

func (k *Key) sign(body payload) (string, error) {
	key := jose.SigningKey{Algorithm: jose.ES256, Key: jose.JSONWebKey{Key: k.private, KeyID: k.id}}
	signer, err := jose.NewSigner(key, (&jose.SignerOptions{}).WithType("JWT"))
	if err != nil {
		return "", fmt.Errorf("signing a token: %w", err)
	}
	return jwt.Signed(signer).Claims(body).Serialize()
}
