// Package document converts between the XML documents of TS 24.481 and TS 24.484 (group documents,
// user profiles and configurations) and the types of package policy.
//
// The Read functions accept a schema-valid tree and make one pass over it. They extract the policy,
// skipping any invalid part, and record the first reason to refuse a write. With Options.Stored
// they refuse nothing but a missing ID, so that a check added in a later release cannot make a
// stored document unreadable. The policy shares no memory with the tree.
//
// The Spec types build new documents. The Edit types change a stored document, and keep the bytes
// of every part that they do not change.
package document

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/mc/geo"
	"mcxd/internal/mc/ident"
	"mcxd/internal/xml/xmltree"
)

// Options configures the readers. The zero value reads a document that is being written.
type Options struct {
	RadiusUnit geo.RadiusUnit
	// Stored says that the document was accepted before. Reading it then fails
	// only if it does not name its group or user.
	Stored bool
}

// The standard phrases of a constraint-failure (OMA XDM Group 5.1.6, TS 24.484).
const (
	PhraseOneListService = "No more than one list-service element allowed"
	PhraseURISyntax      = "URI syntax error"
	PhraseDuplicate      = "Duplicate entry"
	PhraseComplexRule    = "Complex rules are not allowed"
	PhraseListType       = "Wrong type of list"
	PhraseListAccess     = "Access denied to list"
	PhraseAdvertisement  = "Automatic group advertisement not supported"
	PhraseSearch         = "Search not supported"
	PhraseProfileURI     = "Wrong User Profile URI"
	PhrasePriority       = "Priority value out of range"
)

// ErrGroupID is what a Violation wraps when list-service/@uri is empty or
// malformed. The GMS answers that by offering an ID.
var ErrGroupID = errors.New("the group has no usable ID")

// Violation says why a schema-valid document is refused. Every error of the
// readers is one.
type Violation struct {
	Line   int
	Phrase string // the standard's, or empty if it has none
	Detail string // says what is wrong and how to correct it
	kind   error
}

func (v *Violation) Error() string { return fmt.Sprintf("line %d: %s", v.Line, v.Detail) }

// Unwrap returns ErrGroupID or nil.
func (v *Violation) Unwrap() error { return v.kind }

// reader is the state of one pass over a document.
type reader struct {
	Options
	doc     *xmltree.Document
	subject string // starts each Detail: "group sip:a@x"
	refusal *Violation
}

func (r *reader) violation(at *xmltree.Element, phrase, detail string) *Violation {
	return &Violation{Line: r.doc.Line(at.Start), Phrase: phrase, Detail: r.subject + ": " + detail}
}

// refuse records the first reason to refuse a write. The caller continues reading.
func (r *reader) refuse(at *xmltree.Element, phrase, format string, args ...any) {
	if !r.Stored && r.refusal == nil {
		r.refusal = r.violation(at, phrase, fmt.Sprintf(format, args...))
	}
}

// uri reads an identity that stands in the element at.
func (r *reader) uri(at *xmltree.Element, text string) (uri ident.URI, ok bool) {
	uri, err := ident.ParseURI(text)
	if err != nil {
		r.refuse(at, PhraseURISyntax, "in <%s>: %v", at.Name.Local, err)
	}
	return uri, err == nil
}

// distinct reads the identity that text finds in each element, and refuses repeats.
func distinct[ID ~string](r *reader, elements []*xmltree.Element, text func(*xmltree.Element) string) []ID {
	var ids []ID
	seen := map[ident.URI]bool{}
	for _, e := range elements {
		switch uri, ok := r.uri(e, text(e)); {
		case seen[uri]:
			r.refuse(e, PhraseDuplicate, "<%s> lists %s twice; remove one", e.Parent.Name.Local, uri)
		case ok:
			seen[uri], ids = true, append(ids, ID(uri))
		}
	}
	return ids
}

// unique is like distinct, but drops a duplicate instead of refusing it.
func unique[ID ~string](r *reader, elements []*xmltree.Element, text func(*xmltree.Element) string) []ID {
	ids := slices.Grow([]ID(nil), len(elements))
	seen := map[ident.URI]bool{}
	for _, e := range elements {
		if uri, ok := r.uri(e, text(e)); ok && !seen[uri] {
			seen[uri], ids = true, append(ids, ID(uri))
		}
	}
	return ids
}

// entries reads lists of entry/uri-entry, and drops repeats.
func (r *reader) entries(lists []*xmltree.Element) []ident.URI {
	var all []*xmltree.Element
	for _, list := range lists {
		all = append(all, path(list, list.Name.Space, "entry", "uri-entry")...)
	}
	return unique[ident.URI](r, all, (*xmltree.Element).Value)
}

func uriAttr(e *xmltree.Element) string { return e.Get("uri") }

// path lists all that a path of names in one namespace selects below e.
func path(e *xmltree.Element, space string, steps ...string) []*xmltree.Element {
	return appendPath(nil, e, space, steps)
}

func appendPath(found []*xmltree.Element, e *xmltree.Element, space string, steps []string) []*xmltree.Element {
	if len(steps) == 0 {
		return append(found, e)
	}
	for _, child := range children(e) {
		if child.Is(space, steps[0]) {
			found = appendPath(found, child, space, steps[1:])
		}
	}
	return found
}

// children lists the children of an element that may be absent.
func children(e *xmltree.Element) []*xmltree.Element {
	if e == nil {
		return nil
	}
	return e.Children
}

func isAnyExt(e *xmltree.Element) bool { return e.Name.Local == "anyExt" }

// extended visits e's children, with the content of each anyExt in its place.
func extended(e *xmltree.Element) iter.Seq[*xmltree.Element] {
	return func(yield func(*xmltree.Element) bool) { visitExtended(e, yield) }
}

func visitExtended(e *xmltree.Element, yield func(*xmltree.Element) bool) bool {
	for _, child := range children(e) {
		if isAnyExt(child) && !visitExtended(child, yield) || !isAnyExt(child) && !yield(child) {
			return false
		}
	}
	return true
}

// boolean reads an xs:boolean.
func boolean(e *xmltree.Element, absent bool) bool {
	if e == nil {
		return absent
	}
	return isTrue(e.Text)
}

func isTrue(text string) bool {
	text = strings.TrimSpace(text)
	return text == "true" || text == "1"
}

// number reads an xs:nonNegativeInteger. It returns 0 for empty text, and math.MaxInt on overflow.
func number(text string) int {
	n, _ := strconv.Atoi(strings.TrimSpace(text)) // on overflow, Atoi returns the nearest int
	return max(n, 0)
}

func priority(text string) uint8 { return uint8(min(number(text), maxPriority)) }
