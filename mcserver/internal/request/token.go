package request

import (
	"cmp"
	"errors"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/sipbody"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// VerifyToken returns the claims of an access token, or refuses it with warning 101.
// A token that cannot be checked now gets 503.
func (d *Decoder) VerifyToken(raw string) (*token.Claims, error) {
	claims, err := d.tokens.Verify(raw)
	if errors.Is(err, token.ErrUnavailable) {
		// With Retry-After, a proxy would stop sending us the requests of all users (RFC 3261 21.5.4).
		return nil, &sip.Refusal{Status: 503, Rule: string(refuse.RuleToken), Cause: err.Error()}
	} else if err != nil {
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
