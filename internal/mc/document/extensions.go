package document

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// kind is a kind of document, as an error names it.
type kind string

const (
	inGroup   kind = "a group document"
	inProfile kind = "a user profile"
)

// extensionPlaces says where each of our top-level elements belongs. The
// standards' wildcards admit them nearly anywhere, where they would do nothing.
var extensionPlaces = map[string]struct {
	kind    kind
	parents []string
}{
	"aliases":            {inGroup, []string{"list-service"}},
	"subordinate-groups": {inGroup, []string{"list-service"}},
	"max-members":        {inGroup, []string{"list-service"}},
	"retrievers":         {inGroup, []string{"list-service"}},
	"partner-systems":    {inGroup, []string{"list-service"}},
	"member-settings":    {inGroup, []string{"entry"}},
	"hole": {inGroup, []string{
		"permitted-geographic-area", "mandatory-geographic-area", "PolygonArea", "EllipsoidArcArea",
	}},
	"security-lowered":    {inGroup, []string{"on-network-regrouped"}},
	"unused-service":      {inGroup, []string{"on-network-regrouped"}},
	"allow-create-groups": {inProfile, []string{"actions"}},
}

// checkPlaces refuses an element of ours that stands where it does not belong.
func (r *reader) checkPlaces(e *xmltree.Element, in kind) {
	if r.Stored {
		return
	}
	for _, child := range e.Children {
		if child.Name.Space != ExtensionNS {
			r.checkPlaces(child, in)
			continue
		}
		target, known := extensionPlaces[child.Name.Local]
		if known && (target.kind != in || !slices.Contains(target.parents, e.Name.Local)) {
			r.refuse(child, "", "<%s> is misplaced; it belongs directly in <%s> of %s",
				child.Name.Local, strings.Join(target.parents, "> or <"), target.kind)
		}
	}
}

// servicesOf returns the service that an element of ours names, or all if it names none.
func servicesOf(e *xmltree.Element) []service.ID {
	if svc, err := service.Parse(strings.TrimSpace(e.Get("service"))); err == nil {
		return []service.ID{svc}
	}
	return service.All[:]
}

// unusedServices returns the services to which an <on-network-regrouped> element does not apply.
func unusedServices(mark *xmltree.Element) (unused [service.Count]bool) {
	for _, e := range mark.All(ExtensionNS, "unused-service") {
		if svc, err := service.Parse(strings.TrimSpace(e.Get("service"))); err == nil {
			unused[svc] = true
		}
	}
	return unused
}

// extensions reads the rows of TS 23.280 annex A.4 that have no standard element.
func (r *groupReader) extensions(e *xmltree.Element) {
	g := r.group
	g.Aliases = distinct[ident.URI](&r.reader, path(e, ExtensionNS, "aliases", "alias"), uriAttr)
	g.Subordinates = distinct[ident.Group](&r.reader, path(e, ExtensionNS, "subordinate-groups", "subordinate"), uriAttr)
	if slices.Contains(g.Subordinates, g.ID) {
		r.refuse(e.Child(ExtensionNS, "subordinate-groups"), "",
			"it is its own subordinate; remove it from <subordinate-groups>")
	}
	r.maxMembers(e)
	for _, retriever := range path(e, ExtensionNS, "retrievers", "retriever") {
		if uri, ok := r.uri(retriever, retriever.Get("uri")); ok {
			for _, svc := range servicesOf(retriever) {
				add(&g.Retrievers[svc], ident.User(uri))
			}
		}
	}
	for _, list := range e.All(ExtensionNS, "partner-systems") {
		r.partners(list)
	}
}

func (r *groupReader) maxMembers(e *xmltree.Element) {
	limits := e.All(ExtensionNS, "max-members")
	if len(limits) == 0 {
		return
	}
	if len(limits) > 1 {
		r.refuse(limits[1], "", "a second <max-members>; remove one")
	}
	r.group.MaxMembers = number(limits[0].Value())
	if count := len(path(e, ListServiceNS, "list", "entry")); count > r.group.MaxMembers {
		r.refuse(limits[0], "", "%d members, but Nc6 is %d; remove members or raise <max-members>", count, r.group.MaxMembers)
	}
}

func (r *groupReader) partners(list *xmltree.Element) {
	for _, svc := range servicesOf(list) {
		if r.group.Partners[svc] == nil {
			r.group.Partners[svc] = map[string]bool{}
		}
		for _, partner := range list.All(ExtensionNS, "partner") {
			name := domain(partner)
			if uri, err := ident.ParseURI("sip:" + name); err != nil || uri.Domain() != name {
				r.refuse(partner, "", "the partner %.200q is not a domain; write one such as partner.example", name)
			}
			r.group.Partners[svc][name] = true
		}
	}
}

func domain(e *xmltree.Element) string {
	return strings.Clone(strings.ToLower(strings.TrimSpace(e.Get("domain"))))
}

// add puts a key into a set that may not exist yet.
func add[K comparable](set *map[K]bool, key K) {
	if *set == nil {
		*set = map[K]bool{}
	}
	(*set)[key] = true
}
