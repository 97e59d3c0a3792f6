package model

import (
	"cmp"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/sip"
)

// PublicationTarget is what a publication (RFC 3903) is about: one client of a
// user, or all of them if Client is empty.
type PublicationTarget struct {
	Service service.ID
	User    ident.User
	Client  ident.Client
	Aliases bool // the publication holds functional aliases, and not groups or settings
}

// aliasesPrefix is part of the data format.
const aliasesPrefix = "aliases "

// Resource returns the name under which the SIP server stores the publication.
func (t PublicationTarget) Resource() sip.Resource {
	resource := sip.Resource(string(Scope(t.Service, t.User)) + " " + string(t.Client))
	if t.Aliases {
		return aliasesPrefix + resource
	}
	return resource
}

// TargetOf undoes Resource.
func TargetOf(resource sip.Resource) PublicationTarget {
	rest, aliases := strings.CutPrefix(string(resource), aliasesPrefix)
	svc, rest := Scoped[string](rest).Split()
	user, client, _ := strings.Cut(rest, " ")
	return PublicationTarget{svc, ident.User(user), ident.Client(client), aliases}
}

// Merge combines the target that a request's body names with the one that its
// SIP-If-Match names, and refuses the request if they disagree.
func (t PublicationTarget) Merge(matched sip.Resource) (PublicationTarget, error) {
	if matched == "" {
		return t, nil
	}
	old := TargetOf(matched)
	otherClient := old.Client != t.Client && old.Client != "" && t.Client != ""
	if old.Service != t.Service || old.User != t.User || old.Aliases != t.Aliases || otherClient {
		return t, sip.Refuse(412, "SIP-If-Match names a publication about another user, client, service or kind of state")
	}
	t.Client = cmp.Or(t.Client, old.Client)
	return t, nil
}
