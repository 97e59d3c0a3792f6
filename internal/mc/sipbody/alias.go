package sipbody

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"mcxd/internal/lib/unsupported"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// The values of RequestType for functional aliases (TS 24.379 9A).
const (
	UserAliasesRequest  = "functional-alias-status-determination"
	AliasUsersRequest   = "fa-user-status-determination"
	AliasBindingRequest = "fa-group-binding-req"
)

// isAliasDocument reports whether a PIDF document is about functional aliases rather than
// affiliations. A document with an empty set may show that only by its namespace declarations.
func isAliasDocument(svc service.ID, root *xmltree.Element) (bool, error) {
	names := svc.Names()
	var aliases, affiliations bool
	var visit func(e *xmltree.Element)
	visit = func(e *xmltree.Element) {
		aliases, affiliations = aliases || e.Name.Space == names.AliasNS, affiliations || e.Name.Local == "affiliation"
		for _, child := range e.Children {
			visit(child)
		}
	}
	if visit(root); aliases && affiliations {
		return false, unsupported.Errorf(
			"the PIDF body has both <affiliation> and elements of %q: publish them apart", names.AliasNS)
	}
	declares := func(space string) bool {
		return slices.ContainsFunc(root.Bindings, func(b xmltree.Binding) bool { return b.Space == space })
	}
	return aliases || !affiliations && declares(names.AliasNS) && !declares(names.PresenceNS), nil
}

// readAliases fills in the tuple. Implementations differ on where <take-over> stands.
func (t *Tuple) readAliases(svc service.ID, root, status *xmltree.Element) error {
	space := svc.Names().AliasNS
	takeOver, err := readFlag(cmp.Or(status.Child(space, "take-over"), root.Child(space, "take-over")).Value())
	if err != nil {
		return fmt.Errorf("<take-over>: %w", err)
	}
	t.TakeOver = takeOver == True
	for _, e := range status.All(space, "functionalAlias") {
		alias, err := ident.ParseURI(e.Get("functionalAliasID"))
		if err != nil {
			return fmt.Errorf("the functionalAliasID of <functionalAlias>: %w", err)
		}
		t.Aliases = append(t.Aliases, alias)
	}
	return nil
}

// NewAliasPresence starts the document about a user's aliases or an alias's users.
func NewAliasPresence(svc service.ID, entity string) *Presence {
	return newPresence(svc.Names().AliasPrefix, svc.Names().AliasNS, "p-id-fa", entity, false)
}

// Alias adds an alias that the tuple's client has activated.
func (p *Presence) Alias(alias ident.URI, expires time.Time) {
	p.open("functionalAlias")
	p.attr("functionalAliasID", string(alias))
	p.attr("status", "activated")
	p.expiresAndEnd(expires)
}

// TakeOverPossible adds an alias that the client can have only by taking it over.
func (p *Presence) TakeOverPossible(alias ident.URI) {
	p.open("functionalAlias")
	p.attr("functionalAliasID", string(alias))
	p.attr("status", "take-over-possible")
	p.text("/>\n")
}

// AliasUser adds the tuple of a user that has activated the document's alias.
func (p *Presence) AliasUser(user ident.User, expires time.Time) {
	p.Tuple(string(user))
	p.open("functionalAlias")
	p.attr("user", string(user))
	p.expiresAndEnd(expires)
}
