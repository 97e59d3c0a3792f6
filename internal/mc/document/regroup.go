package document

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// GMOPNS is the namespace of GMOP bodies (TS 24.481 7.3).
const GMOPNS = "urn:3gpp:ns:mcpttGMOP:1.0"

// MaxConstituents bounds a regroup, because each <on-network-regrouped> lists all constituents.
const MaxConstituents = 128

// Regroup is a request to form a temporary group (TS 24.481 6.3.14).
type Regroup struct {
	// Asked has no Services if the request leaves them to the GMS.
	Asked *policy.Group
	doc   *xmltree.Document // the embedded group, as a document of its own
}

// ReadRegroup reads the group-regroup-creation of a schema-valid GMOP body.
func ReadRegroup(body *xmltree.Document, creation *xmltree.Element, opts Options) (*Regroup, error) {
	root := creation.Child(ListServiceNS, "group")
	r := groupReader{reader: reader{Options: opts, doc: body}, inRegroupRequest: true}
	asked, err := r.read(root)
	if err != nil {
		return nil, err
	}
	list := root.Child(ListServiceNS, "list-service")
	switch count := len(asked.Constituents); {
	case count < 2 || count > MaxConstituents:
		r.refuse(list, "", "a regroup takes from 2 to %d groups, not %d; list them in <on-network-temporary>",
			MaxConstituents, count)
	case len(children(list.Child(ListServiceNS, "list"))) > 0:
		r.refuse(list, "", "a temporary group has the members of its constituents; empty its <list>")
	case len(asked.Regrouped) > 0:
		r.refuse(list, "", "a temporary group cannot be regrouped; remove <on-network-regrouped>")
	}
	if r.refusal != nil {
		return nil, r.refusal
	}
	doc, err := xmltree.Parse(declaration + relocatedSource(body, root, nil) + "\n")
	return &Regroup{asked, doc}, err
}

// Document returns the temporary group's document. Each child of its list-service
// is from the request, or else from the document of a group that was created
// beforehand, if there is one, or else from the defaults. The services, the
// priority and the security level are never the earlier document's.
func (r *Regroup) Document(
	earlier *xmltree.Document, services [service.Count]bool, defaults [service.Count]policy.Settings,
) (*xmltree.Document, error) {
	fallback, err := xmltree.Parse(defaultsDocument(services, defaults))
	if err != nil {
		return nil, err
	}
	frame := cmp.Or(earlier, r.doc)
	list := frame.Root.Child(ListServiceNS, "list-service")
	var parts [len(childOrder) + 1]string
	given := map[xmltree.Name]*xmltree.Document{}
	for _, doc := range []*xmltree.Document{r.doc, earlier, fallback} {
		if doc == nil {
			continue
		}
		for _, e := range doc.Root.Child(ListServiceNS, "list-service").Children {
			if cmp.Or(given[e.Name], doc) == doc && (doc != earlier || !setByRegroup(e)) {
				given[e.Name] = doc
				parts[childRank(e)] += "\n    " + relocatedSource(doc, e, list)
			}
		}
	}
	return xmltree.Parse(frame.Source[:list.ContentStart] + strings.Join(parts[:], "") + "\n  " +
		frame.Source[list.ContentEnd:])
}

func defaultsDocument(services serviceSet, defaults [service.Count]policy.Settings) string {
	root := newRoot(ListServiceNS, "group")
	group := root.child("list-service")
	supported := group.childIn(omaExtensionsNS, "supported-services")
	for _, svc := range service.All {
		if services[svc] {
			addService(supported, svc)
			if addSettings(group, svc, defaults[svc]); defaults[svc].Priority == 0 {
				group.childIn(GroupInfoNS, groupNames[svc].priority).number(0)
			}
		}
	}
	return root.document()
}

func setByRegroup(e *xmltree.Element) bool {
	return e.Is(omaExtensionsNS, "supported-services") || slices.ContainsFunc(service.All[:], func(svc service.ID) bool {
		names := &groupNames[svc]
		return e.Is(GroupInfoNS, names.priority) || e.Is(GroupInfoNS, names.protectMedia) ||
			e.Is(GroupInfoNS, names.protectControl)
	})
}

// childOrder lists the children of list-service that must precede the others.
var childOrder = [...]xmltree.Name{
	{Space: ListServiceNS, Local: "display-name"},
	{Space: ListServiceNS, Local: "list"},
	{Space: ListServiceNS, Local: "invite-members"},
	{Space: ListServiceNS, Local: "max-participant-count"},
	{Space: commonPolicyNS, Local: "ruleset"},
}

func childRank(e *xmltree.Element) int {
	if rank := slices.Index(childOrder[:], e.Name); rank >= 0 {
		return rank
	}
	return len(childOrder)
}

// relocatedSource returns an element's text with the declarations that keep its meaning
// inside another parent, or as a root if that is nil.
func relocatedSource(doc *xmltree.Document, e, parent *xmltree.Element) string {
	used := map[string]bool{}
	notePrefixes(e, used)
	for _, own := range e.Bindings {
		delete(used, own.Prefix)
	}
	var declarations string
	for _, prefix := range slices.Sorted(maps.Keys(used)) {
		space, inherited := e.Resolve(prefix)
		if there, _ := parent.Resolve(prefix); inherited && there != space {
			declarations += " " + strings.TrimSuffix("xmlns:"+prefix, ":") + `="` + xmltree.Escape(space) + `"`
		}
	}
	nameEnd := e.Start + len("<") + len(e.Tag())
	return doc.Source[e.Start:nameEnd] + declarations + doc.Source[nameEnd:e.End]
}

func notePrefixes(e *xmltree.Element, used map[string]bool) {
	used[e.Prefix] = true
	for _, attr := range e.Attrs {
		if attr.Prefix != "" {
			used[attr.Prefix] = true
		}
	}
	for _, child := range e.Children {
		notePrefixes(child, used)
	}
}

// RegroupResponse builds the answer to a regroup. The entity tag has no quotes.
func RegroupResponse(etag string) string {
	root := newRoot(GMOPNS, "document")
	root.child("response").child("group-regroup-creation-response").
		child("temporary-group-document-ETag").text(`"` + etag + `"`)
	return root.document()
}
