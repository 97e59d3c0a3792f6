// Package xsd validates xmltree documents against W3C XML Schema 1.0.
//
// Load compiles schema files into a Set: each content model becomes a
// deterministic automaton, so that validation is one pass with one step for each
// element. A Set never changes, and is safe for concurrent use.
//
// Only the part of the language that grammar.go lists is understood. Load
// refuses everything else, so a schema never checks less than it says.
package xsd

import (
	"slices"

	"mcxd/internal/xml/xmltree"
)

const (
	schemaNamespace   = "http://www.w3.org/2001/XMLSchema"
	instanceNamespace = "http://www.w3.org/2001/XMLSchema-instance"
)

// Finding is an error or a warning about one line of a document.
type Finding struct {
	Line    int
	Message string
}

// Set is a group of schemas that may refer to each other.
type Set struct {
	globals    map[string][]*element // by local name, which is quicker to hash than a whole name
	elements   []*element            // global and local
	attributes map[xmltree.Name]*attribute
	builtins   map[string]*simpleType
	namespaces map[string]bool
}

type element struct {
	name         xmltree.Name
	typ          *complexType
	global       bool
	abstract     bool
	defaultValue string // the value of an empty element
}

type attribute struct {
	name     xmltree.Name
	typ      *simpleType
	required bool
}

// complexType is the type of any element. Its content is a value if text is
// set, elements if start is set, and otherwise empty.
type complexType struct {
	attributes   []*attribute
	anyAttribute *wildcard
	text         *simpleType
	model        *particle
	start        *state
	maxChildren  int // 0 when the automaton alone decides
}

// wildcard admits names of any namespace or, if other is set, of any but target
// and none. What it admits is validated if it is declared ("lax").
type wildcard struct {
	other  bool
	target string
}

func (w *wildcard) admits(space string) bool {
	return w != nil && (!w.other || space != w.target && space != "")
}

func (s *Set) global(name xmltree.Name) *element {
	for _, e := range s.globals[name.Local] {
		if e.name.Space == name.Space {
			return e
		}
	}
	return nil
}

// IsGlobal reports whether an element of that name is declared where any wildcard admits it.
func (s *Set) IsGlobal(name xmltree.Name) bool { return s.global(name) != nil }

// Declares reports whether an element of that name is declared, at any place.
func (s *Set) Declares(name xmltree.Name) bool {
	return slices.ContainsFunc(s.elements, func(e *element) bool { return e.name == name })
}
