package gms

import (
	"regexp"
	"slices"
	"strings"

	"mcxd/gms/internal/access"
	"mcxd/gms/internal/docstore"
	"mcxd/gms/internal/redact"
	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
	"mcxd/xcap"
)

const temporaryID = "temporary-MCPTT-group-ID"

// anonymous stands for a user in an attribute that the schema requires (RFC 3323).
const anonymous = "sip:anonymous@anonymous.invalid"

var (
	everyone = redact.Audience{Everyone: true}
	nobody   = redact.Audience{}
)

// memberPolicy is the redaction policy for a reader without the right to the member list. The
// reader sees its own entry, the rules that can apply to it, and whatever names no other user. The
// policy never checks whether a user is a member: if it did, an element that appeared or
// disappeared would reveal who had joined or left.
type memberPolicy struct{ group ident.Group }

// namesNoUsers lists the elements whose URIs are those of groups and functional aliases.
var namesNoUsers = []xmltree.Name{
	{Space: document.GroupInfoNS, Local: "constituent-MCPTT-group-IDs"},
	{Space: document.GroupInfoNS, Local: "forbidden-deaffiliation-FAs"},
	{Space: document.GroupInfoNS, Local: "forbidden-deaffiliation-if-last-FAs"},
	{Space: document.ExtensionNS, Local: "aliases"},
	{Space: document.ExtensionNS, Local: "subordinate-groups"},
}

func isEntry(e *xmltree.Element) bool {
	return e.Is(document.ListServiceNS, "entry") && e.Parent.Is(document.ListServiceNS, "list")
}

// isContainer reports whether the policy is applied to each of the element's children. Any other
// element is shown or removed whole, so that the view stays valid.
func isContainer(e *xmltree.Element) bool {
	return e.Parent == nil || isContainer(e.Parent) && (isEntry(e) || e.Is(document.ListServiceNS, "list-service") ||
		e.Is(document.ListServiceNS, "list") || e.Is(commonPolicyNS, "ruleset"))
}

// isIdentity reports whether the element is the identity condition of one of the group's rules.
func isIdentity(e *xmltree.Element) bool {
	return e.Is(commonPolicyNS, "identity") && e.Parent.Is(commonPolicyNS, "conditions") &&
		e.Parent.Parent.Is(commonPolicyNS, "rule") && isContainer(e.Parent.Parent.Parent)
}

// Element implements redact.Policy.
func (p memberPolicy) Element(e *xmltree.Element) redact.Audience {
	switch parent := e.Parent; {
	case isIdentity(parent) || parent.Is(commonPolicyNS, "many") && isIdentity(parent.Parent):
		return identityPart(e)
	case !isContainer(parent):
		return everyone
	case isEntry(e):
		return redact.Audience{Users: entryIDs(e)}
	case parent.Is(document.ListServiceNS, "list"):
		return nobody
	case isContainer(e),
		e.Is(document.ListServiceNS, "display-name") && parent.Is(document.ListServiceNS, "list-service"):
		return everyone // a member's profile has the name too
	case e.Is(commonPolicyNS, "rule"):
		return p.rule(e)
	}
	named := p.named(e, nil)
	if isEntry(e.Parent) && len(named) > 0 {
		own := entryIDs(e.Parent)
		named = slices.DeleteFunc(named, func(user ident.User) bool { return slices.Contains(own, user) })
	}
	switch len(named) {
	case 0:
		return everyone
	case 1:
		return redact.Audience{Users: named}
	}
	return nobody
}

func entryIDs(entry *xmltree.Element) []ident.User {
	ids := make([]ident.User, 0, service.Count)
	for _, svc := range service.All {
		if id := document.EntryID(entry, svc); id != "" {
			ids = append(ids, id)
		}
	}
	return ids
}

// rule shows a rule that names individual users only to those users.
func (p memberPolicy) rule(e *xmltree.Element) redact.Audience {
	conditions := e.Child(commonPolicyNS, "conditions")
	if conditions.Child(omaPolicyNS, "external-list") != nil || len(p.named(e, nil)) > 0 {
		return nobody
	}
	identity := conditions.Child(commonPolicyNS, "identity")
	if identity == nil || identity.Child(commonPolicyNS, "many") != nil {
		return everyone
	}
	var audience redact.Audience
	for _, one := range identity.Children {
		audience.Users = append(audience.Users, identityPart(one).Users...)
	}
	return audience
}

// identityPart returns the audience of a child of <identity> or of <many>.
func identityPart(e *xmltree.Element) redact.Audience {
	if e.Name.Space != commonPolicyNS || e.Is(commonPolicyNS, "one") && len(e.Children) > 0 {
		return nobody
	}
	if e.Attr(xmltree.Name{Local: "id"}) == nil {
		return everyone
	}
	if user, err := ident.ParseUser(e.Get("id")); err == nil {
		return redact.Audience{Users: []ident.User{user}}
	}
	return nobody
}

// Attribute implements redact.Policy.
func (p memberPolicy) Attribute(e *xmltree.Element, attr *xmltree.Attr) (value string, shown bool) {
	if isRequestor(e, attr) {
		return anonymous, true
	}
	return attr.Value, attr.Name == xmltree.Name{Local: "uri"} || !isContainer(e) ||
		len(p.namedIn(attr.Value, nil)) == 0
}

func isRequestor(e *xmltree.Element, attr *xmltree.Attr) bool {
	return e.Is(document.GroupInfoNS, "on-network-regrouped") &&
		attr.Name == xmltree.Name{Local: "temporary-MCPTT-group-requestor"}
}

// maxNamed bounds the users that named collects. It is enough to show that they are not all IDs of
// one member.
const maxNamed = service.Count + 2

// named appends the users that an element and its descendants name. It skips the elements and
// attributes that have a redaction rule of their own.
func (p memberPolicy) named(e *xmltree.Element, users []ident.User) []ident.User {
	if slices.Contains(namesNoUsers, e.Name) || isIdentity(e) {
		return users
	}
	for i := range e.Attrs {
		if attr := &e.Attrs[i]; !isRequestor(e, attr) && attr.Name.Local != temporaryID {
			users = p.namedIn(attr.Value, users)
		}
	}
	users = p.namedIn(e.Text, users)
	for _, child := range e.Children {
		users = p.named(child, users)
	}
	return users
}

// userURI finds what may be a user's ID in free text, even without its scheme.
var userURI = regexp.MustCompile(`(?i)\btel:[+0-9][^\s<>",;]*|[^\s<>",;(]+(?:@|%40)[^\s<>",;)]+`)

// mayBeID distinguishes an ID from words such as Ops@Night: an ID has a scheme, or a host with a
// dot, or the host of the group.
func (p memberPolicy) mayBeID(text string) bool {
	text = strings.ReplaceAll(strings.ToLower(text), "%40", "@")
	host := strings.TrimRight(text[strings.LastIndexByte(text, '@')+1:], ".!?")
	return strings.Contains(text, ":") || strings.Contains(text, "%3a") || strings.Contains(host, ".") ||
		host == p.group.Domain()
}

func (p memberPolicy) namedIn(text string, users []ident.User) []ident.User {
	if !strings.ContainsAny(text, ":@%") {
		return users
	}
	for _, found := range userURI.FindAllString(text, -1) {
		if !p.mayBeID(found) {
			continue
		}
		user := ident.User(docstore.CanonicalID(found))
		if ident.Group(user) != p.group && len(users) < maxNamed && !slices.Contains(users, user) {
			users = append(users, user)
		}
	}
	return users
}

func showOwnParts(doc *xcap.Document, template func() *redact.Template, who *access.Caller) {
	ids := who.IDs[:]
	doc.View, doc.Render = viewName(ids), func() string { return template().View(ids) }
}

// viewName names the view of a reader who sees only its own parts, for the XCAP server's cache.
func viewName(ids []ident.User) string {
	var name strings.Builder
	name.WriteString("of")
	for _, id := range ids {
		name.WriteString(" " + string(id))
	}
	return name.String()
}
