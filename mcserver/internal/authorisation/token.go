package authorisation

import (
	"slices"
	"strings"

	"mcxd/internal/auth/token"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/mc/sipbody"
	"mcxd/internal/sipstack/sipmsg"
	"mcxd/internal/store"
	"mcxd/mcserver/internal/refuse"
	"mcxd/sip"
)

// Bearer is part of sip.Application. It accepts a token that has the scope that the request needs.
func (a *Authoriser) Bearer(r *sip.Request) (none sip.Bearer, err error) {
	raw, err := sipbody.AccessToken(r)
	if err != nil {
		return none, refuse.BadBody(err)
	}
	if raw == "" {
		return none, nil
	}
	claims, err := a.options.Decoder.VerifyToken(raw)
	if err != nil {
		return none, err
	}
	purposes := []token.Purpose{token.Service}
	event, _ := sipmsg.CutParams(r.Header("Event"))
	if strings.EqualFold(event, "xcap-diff") && r.Method() == "SUBSCRIBE" {
		purposes = []token.Purpose{token.GroupManagement, token.ConfigManagement}
	}
	var users []ident.URI
	for _, svc := range service.All {
		if slices.ContainsFunc(purposes, func(p token.Purpose) bool { return claims.Opens(p, svc) }) {
			users = append(users, ident.URI(claims.Users[svc]))
		}
	}
	if len(users) == 0 {
		return none, refuse.AuthorisationFailed.Because("", refuse.New("", refuse.RuleToken,
			"the access token needs a service ID and a scope such as %s", purposes[0].Scope(service.MCPTT)))
	}
	return sip.Bearer{URIs: users, Unlimited: hasAllScopes(claims)}, a.options.Decoder.PrefetchIdentity(r, users)
}

// hasAllScopes reports whether a token names one ID in every service, with every scope that this node asks for.
func hasAllScopes(claims *token.Claims) bool {
	return !slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		return claims.Users[svc] != claims.Users[service.MCPTT] || !claims.Opens(token.Service, svc) ||
			!claims.Opens(token.GroupManagement, svc) || !claims.Opens(token.ConfigManagement, svc)
	})
}

// Taken is part of sip.Application. A group's ID is taken too, and so is that of a member with no profile yet.
func (a *Authoriser) Taken(r store.Reader, uri ident.URI, bearer []ident.URI) bool {
	source := a.db.Policy
	for _, svc := range service.All {
		if source.Profile(r, svc, ident.User(uri)) != nil || len(source.GroupsOf(r, svc, ident.User(uri))) > 0 {
			return true
		}
	}
	for key := range a.db.Users.ByIMPU.Find(r, uri) {
		if _, id := key.Split(); !slices.Contains(bearer, ident.URI(id)) {
			return true
		}
	}
	return source.Group(r, ident.Group(uri)) != nil || a.db.Regroups.Get(r, ident.Group(uri)) != nil
}
