package request

import (
	"cmp"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/refuse"
)

// VerifyToken returns the claims of an access token, or refuses it with warning 101.
func (d *Decoder) VerifyToken(raw string) (*token.Claims, error) {
	claims, err := d.tokens.Verify(raw)
	if err != nil {
		return nil, refuse.AuthorisationFailed.Because("", refuse.Reason{Rule: refuse.RuleToken, Text: err.Error()})
	}
	return claims, nil
}

// readToken verifies the token in the info body or the Authorization header, if there is one.
func (d *Decoder) readToken(q *Request) error {
	raw := cmp.Or(q.Info.AccessToken, sipbody.HeaderToken(q))
	if raw == "" {
		return nil
	}
	claims, err := d.VerifyToken(raw)
	if err != nil {
		return err
	}
	svc := q.Service
	if !claims.Opens(token.Service, svc) {
		return refuse.AuthorisationFailed.Because(claims.Users[svc], refuse.New("", refuse.RuleToken,
			"the access token needs the scope %s and the claim %s_id", token.Service.Scope(svc), svc))
	}
	q.Bearer, q.Claims = claims.Users[svc], claims
	return nil
}
