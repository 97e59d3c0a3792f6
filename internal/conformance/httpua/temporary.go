package httpua

import (
	"html"
	"strings"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
)

// GMOPType is the media type of a group management operation (TS 24.481).
const GMOPType = "application/vnd.3gpp.GMOP+xml"

// TemporaryPath returns the path of a temporary group in a user's tree, from the server's root.
func TemporaryPath(user, id string) string {
	return "/xcap-root/" + document.GroupSpec{ID: ident.Group(id)}.Path(ident.User(user))
}

// RegroupCreation returns the GMOP body that asks for a temporary group with all the defaults (TS 24.481 6.3.14).
func RegroupCreation(id string, constituents ...string) string {
	var list string
	for _, group := range constituents {
		list += "<g:constituent-MCPTT-group-ID>" + html.EscapeString(group) + "</g:constituent-MCPTT-group-ID>"
	}
	if list != "" {
		list = "<g:constituent-MCPTT-group-IDs>" + list + "</g:constituent-MCPTT-group-IDs>"
	}
	return strings.Join([]string{
		`<op:document xmlns:op="urn:3gpp:ns:mcpttGMOP:1.0" xmlns="urn:oma:xml:poc:list-service" ` +
			`xmlns:g="urn:3gpp:ns:mcpttGroupInfo:1.0">`,
		`<op:request><op:group-regroup-creation><group><list-service uri="` + id + `"><g:on-network-temporary>`,
		list,
		`</g:on-network-temporary></list-service></group></op:group-regroup-creation></op:request></op:document>`,
	}, "\n")
}
