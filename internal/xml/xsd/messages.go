package xsd

import (
	"fmt"
	"strings"

	"mcxd/internal/lib/editdistance"
	"mcxd/internal/xml/xmltree"
)

// maxQuoted bounds a name or namespace of the document in a message.
const maxQuoted = 120

func qualifiedName(prefix, local string) string {
	if prefix != "" {
		return fmt.Sprintf("%.*s:%.*s", maxQuoted, prefix, maxQuoted, local)
	}
	return fmt.Sprintf("%.*s", maxQuoted, local)
}

// tag names an element as the document spells it.
func tag(e *xmltree.Element) string { return "<" + qualifiedName(e.Prefix, e.Name.Local) + ">" }

func describeNamespace(space string) string {
	if space == "" {
		return "no namespace"
	}
	return fmt.Sprintf("namespace %.*s", maxQuoted, space)
}

// describeName names an element in a message, with its namespace unless that is usualSpace.
func describeName(name xmltree.Name, usualSpace string) string {
	if name.Space == usualSpace {
		return "<" + name.Local + ">"
	}
	return "<" + name.Local + "> in " + describeNamespace(name.Space)
}

func describeAttribute(name xmltree.Name) string {
	switch name.Space {
	case "":
		return name.Local
	case xmltree.XMLNamespace:
		return "xml:" + name.Local
	}
	return name.Local + " in " + describeNamespace(name.Space)
}

func allowedAttributes(t *complexType) string {
	var words []string
	for _, a := range t.attributes {
		words = append(words, describeAttribute(a.name))
	}
	if words == nil {
		return ""
	}
	return "; expected " + alternatives(words)
}

// expectation lists what may follow a state inside parent, where found (or, if
// that is nil, the end tag) stands instead.
func expectation(at *state, parent, found *xmltree.Element) string {
	usualSpace := parent.Name.Space
	if found != nil {
		usualSpace = found.Name.Space
	}
	var words []string
	for _, next := range at.next {
		switch {
		case next.element != nil:
			words = append(words, describeName(next.element.name, usualSpace))
		case next.wildcard.other:
			words = append(words, "an element of a namespace other than "+next.wildcard.target)
		default:
			words = append(words, "any element")
		}
	}
	if at.final {
		words = append(words, "the end of "+tag(parent))
	}
	return alternatives(words)
}

// suggestion offers the known name that is nearest to a wrong one, if any is
// near enough to have been meant. One in the same namespace wins a tie.
func suggestion(wrong xmltree.Name, known []xmltree.Name) string {
	if len(wrong.Local) > maxQuoted {
		return ""
	}
	var best xmltree.Name
	lower := strings.ToLower(wrong.Local)
	bestCost := 2*max(2, len(lower)/2) + 1
	for _, name := range known {
		cost := 2 * editdistance.Distance(lower, strings.ToLower(name.Local))
		if name.Space != wrong.Space {
			cost = 2*cost + 1
		}
		if cost < bestCost {
			best, bestCost = name, cost
		}
	}
	if best.Local == "" {
		return ""
	}
	return "; did you mean " + describeName(best, wrong.Space) + "?"
}
