package xsd

import "mcxd/internal/xml/xmltree"

// Unknown finds, up to a limit, the elements of the watched namespaces that a
// wildcard admits but nothing declares. What is inside one is not reported too.
func (s *Set) Unknown(doc *xmltree.Document, watched func(space string) bool, limit int) []Finding {
	search := unknownSearch{set: s, doc: doc, watched: watched, limit: limit}
	search.inside(doc.Root, s.global(doc.Root.Name))
	return search.found
}

type unknownSearch struct {
	set     *Set
	doc     *xmltree.Document
	watched func(space string) bool
	limit   int
	found   []Finding
}

// inside searches the children of e, whose declaration may be nil.
func (u *unknownSearch) inside(e *xmltree.Element, decl *element) {
	var at *state
	if decl != nil {
		at = decl.typ.start
	}
	for _, child := range e.Children {
		if len(u.found) == u.limit {
			return
		}
		if decl != nil {
			if at == nil {
				return
			}
			if at = at.step(child.Name); at == nil {
				return // invalid, which Validate reports
			}
		}
		if at != nil && at.element != nil {
			u.inside(child, at.element)
		} else if global := u.set.global(child.Name); global != nil || !u.watched(child.Name.Space) {
			u.inside(child, global)
		} else {
			u.found = append(u.found, Finding{u.doc.Line(child.Start), tag(child) + ": " + u.explain(child)})
		}
	}
}

func (u *unknownSearch) explain(e *xmltree.Element) string {
	if u.set.Declares(e.Name) {
		return "this name has no meaning inside " + tag(e.Parent) + "; it belongs elsewhere in the document"
	}
	return "unknown name in " + describeNamespace(e.Name.Space) + suggestion(e.Name, u.set.globalNames())
}

func (s *Set) globalNames() []xmltree.Name {
	var names []xmltree.Name
	for _, e := range s.elements {
		if e.global {
			names = append(names, e.name)
		}
	}
	return names
}
