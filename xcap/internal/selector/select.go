package selector

import (
	"slices"

	"mcxd/internal/xml/xmltree"
)

func (s *step) names(e *xmltree.Element) bool {
	return s.name.Local == "" || e.Name.Local == s.name.Local && e.Name.Space == s.name.Space
}

// selectFrom returns an element that the step selects, and counts such elements up to two.
func (s *step) selectFrom(siblings []*xmltree.Element) (found *xmltree.Element, count int) {
	position := 0
	for _, e := range siblings {
		if !s.names(e) {
			continue
		}
		if position++; s.position != noPosition && s.position != position {
			continue
		}
		if s.attr.Local != "" {
			if attr := e.Attr(s.attr); attr == nil || attr.Value != s.value {
				continue
			}
		}
		if found, count = e, count+1; count == 2 || s.position != noPosition {
			break
		}
	}
	return found, count
}

// walk follows the steps for as long as each selects exactly one element. It
// returns the last such element, and the number of steps that led to it.
func (s *Selector) walk(doc *xmltree.Document) (last *xmltree.Element, taken int, ambiguous bool) {
	siblings := []*xmltree.Element{doc.Root}
	for i := range s.steps {
		e, count := s.steps[i].selectFrom(siblings)
		if count != 1 {
			return last, i, count > 1
		}
		last, siblings = e, e.Children
	}
	return last, len(s.steps), false
}

// prefix returns the text of the first n steps.
func (s *Selector) prefix(n int) string {
	if n == 0 {
		return ""
	}
	return s.text[:s.steps[n-1].end]
}

// explainNoMatch explains why a walk stopped after that number of steps.
func (s *Selector) explainNoMatch(taken int, ambiguous bool) string {
	if ambiguous {
		return s.prefix(taken+1) + " selects more than one element; add a position or an attribute test"
	}
	return s.prefix(taken+1) + " selects no element"
}

// Find returns the selected element and, for an attribute selector, its
// attribute. The error is a *Failure of the kind NoNode.
func (s *Selector) Find(doc *xmltree.Document) (*xmltree.Element, *xmltree.Attr, error) {
	e, taken, ambiguous := s.walk(doc)
	if taken < len(s.steps) {
		return nil, nil, &Failure{Kind: NoNode, Reason: s.explainNoMatch(taken, ambiguous)}
	}
	if s.Kind != Attribute {
		return e, nil, nil
	}
	attr := e.Attr(s.attr)
	if attr == nil {
		return nil, nil, &Failure{Kind: NoNode, Reason: s.prefix(taken) + " has no attribute " + s.attr.Local}
	}
	return e, attr, nil
}

// Selects reports whether the document has the node.
func (s *Selector) Selects(doc *xmltree.Document) bool {
	_, _, err := s.Find(doc)
	return err == nil
}

// Get returns the body of the answer to a GET (RFC 4825 8.3): an element as it
// stands in the source, an AttValue with its quotes, or the bindings in scope.
func (s *Selector) Get(doc *xmltree.Document) (string, error) {
	e, attr, err := s.Find(doc)
	switch {
	case err != nil:
		return "", err
	case s.Kind == Attribute:
		return doc.Source[attr.ValueStart-1 : attr.End], nil
	case s.Kind == Namespaces:
		return bindingsInScope(e), nil
	}
	return doc.Source[e.Start:e.End], nil
}

// bindingsInScope writes the document of RFC 4825 10.
func bindingsInScope(e *xmltree.Element) string {
	out := "<" + e.Tag()
	var seen []string
	for ; e != nil; e = e.Parent {
		for _, b := range e.Bindings {
			if !slices.Contains(seen, b.Prefix) && b.Space != "" {
				out += Declaration(b)
			}
			seen = append(seen, b.Prefix)
		}
	}
	return out + "/>"
}

// QName writes a name with its prefix, if it has one.
func QName(prefix, local string) string {
	if prefix == "" {
		return local
	}
	return prefix + ":" + local
}

// Declaration writes a binding as an attribute, with a space before it.
func Declaration(b xmltree.Binding) string {
	name := "xmlns"
	if b.Prefix != "" {
		name += ":" + b.Prefix
	}
	return " " + name + `="` + xmltree.Escape(b.Space) + `"`
}
