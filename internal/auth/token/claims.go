// Package token issues and checks the access tokens of TS 33.180 annex B.
//
// A token is a signed JWT that names its bearer once for each MC service and
// lists, as scopes, the servers that it grants access to. A node trusts its own Key,
// kept in the data folder, and the published keys of any number of outside issuers.
// Only its own key can make an admin.
package token

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
)

// Purpose is a kind of server that a scope grants access to.
type Purpose uint8

// The purposes.
const (
	Service Purpose = iota
	GroupManagement
	ConfigManagement
	keyManagement
	purposeCount
)

var scopeNames = [purposeCount]struct{ suffix, release13 string }{
	Service:          {"_service", "3gpp:mcptt:ptt_server"},
	GroupManagement:  {"_group_management_service", "3gpp:mcptt:group_management_server"},
	ConfigManagement: {"_config_management_service", "3gpp:mcptt:config_management_server"},
	keyManagement:    {"_key_management_service", "3gpp:mcptt:key_management_server"},
}

// Scope returns the scope for this kind of server and the service.
func (p Purpose) Scope(svc service.ID) string {
	return "3gpp:mc:" + svc.Names().ScopeWord + scopeNames[p].suffix
}

// Claims is what a verified token says. It is shared: callers must not change it.
type Claims struct {
	Users   [service.Count]ident.User // empty for a service that the token does not name
	Admin   bool
	Expires time.Time
	Proof   Proof

	scopes [purposeCount][service.Count]bool
}

// Opens reports whether the token has the scope, and names a user of that service.
func (c *Claims) Opens(purpose Purpose, svc service.ID) bool {
	return c.scopes[purpose][svc] && c.Users[svc] != ""
}

// payload is the JSON of a token. Read it with go-jose's decoder: unlike that of the standard
// library, it compares names exactly (RFC 7519 7.3) and refuses a repeated one.
type payload struct {
	Issuer    string           `json:"iss,omitempty"`
	Audience  jwt.Audience     `json:"aud,omitempty"`
	Expires   *jwt.NumericDate `json:"exp,omitempty"`
	NotBefore *jwt.NumericDate `json:"nbf,omitempty"`
	ClientID  words            `json:"client_id,omitempty"`
	Scope     words            `json:"scope,omitempty"`
	Scp       words            `json:"scp,omitempty"` // the name that Okta and Entra give to scope
	MCPTTID   words            `json:"mcptt_id,omitempty"`
	MCVideoID words            `json:"mcvideo_id,omitempty"`
	MCDataID  words            `json:"mcdata_id,omitempty"`
	Admin     bool             `json:"mcxd_admin,omitempty"`
	Seal      string           `json:"mcxd_seal,omitempty"`
	// Confirmation names a key that the sender must prove to have (RFC 7800).
	Confirmation map[string]json.RawMessage `json:"cnf,omitempty"`
}

// words is a space-separated list. It is also read from a JSON array, which is how issuers
// write scopes, and any attribute that their directory allows to have several values.
type words string

func (w *words) UnmarshalJSON(data []byte) error {
	var list []string
	if json.Unmarshal(data, &list) == nil {
		*w = words(strings.Join(list, " "))
		return nil
	}
	return json.Unmarshal(data, (*string)(w))
}

func everyScope() words {
	var names []string
	for _, svc := range service.All {
		for purpose := range purposeCount {
			names = append(names, purpose.Scope(svc))
		}
	}
	return words(strings.Join(names, " "))
}

// claims reads a payload whose signature is good. It leaves Admin to the caller.
func (p *payload) claims() (*Claims, error) {
	if p.Expires == nil {
		return nil, errors.New("the access token has no exp claim")
	}
	// We check no proof of possession, so a stolen token would work without its key (RFC 9449 7.2, RFC 8705 3).
	if len(p.Confirmation) > 0 {
		return nil, errors.New("the access token is bound to a key by its cnf claim, as with DPoP or mutual TLS: " +
			"ask the issuer for a bearer token")
	}
	c := &Claims{Expires: p.Expires.Time()}
	ids := [service.Count]words{service.MCPTT: p.MCPTTID, service.MCVideo: p.MCVideoID, service.MCData: p.MCDataID}
	if ids == [service.Count]words{} {
		return nil, errors.New("the access token names no user: it needs mcptt_id, mcvideo_id or mcdata_id")
	}
	granted := strings.Fields(string(p.Scope + " " + p.Scp))
	for _, svc := range service.All {
		if ids[svc] == "" {
			continue
		}
		if len(strings.Fields(string(ids[svc]))) > 1 {
			return nil, fmt.Errorf("the access token's %s_id has several values: it must name one user", svc)
		}
		user, err := ident.ParseUser(string(ids[svc]))
		if err != nil {
			return nil, fmt.Errorf("the access token's %s_id is not a URI such as sip:alice@example.org", svc)
		}
		c.Users[svc] = user
		for purpose := range purposeCount {
			c.scopes[purpose][svc] = slices.Contains(granted, purpose.Scope(svc)) ||
				svc == service.MCPTT && slices.Contains(granted, scopeNames[purpose].release13)
		}
	}
	return c, nil
}
