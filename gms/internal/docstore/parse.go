package docstore

import (
	"errors"
	"fmt"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/geo"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
	"mcxd/xcap"
)

// Parser holds the settings with which every document is validated and parsed.
type Parser struct {
	// Strict turns a schema warning into a refusal.
	Strict     bool
	RadiusUnit geo.RadiusUnit
}

// Validate checks a document's root element and schema, and returns the warnings about it.
func (p Parser) Validate(doc *xmltree.Document, root xmltree.Name) ([]string, error) {
	if found := doc.Root.Name; found != root {
		return nil, xcap.Conflict(xcap.SchemaValidationError,
			"line %d: the root is <%s> in the namespace %q; expected <%s> in %q",
			doc.Line(doc.Root.Start), found.Local, found.Space, root.Local, root.Space)
	}
	if err := schemas.Validate(doc); err != nil {
		return nil, xcap.Conflict(xcap.SchemaValidationError, "%v", err)
	}
	warnings := schemas.Warnings(doc)
	if p.Strict && len(warnings) > 0 {
		return nil, xcap.Conflict(xcap.ConstraintFailure, "%s (xcap.strict is on)", warnings[0])
	}
	return warnings, nil
}

// ConstraintFailure converts an error of package document into an XCAP refusal.
func ConstraintFailure(err error) *xcap.Error {
	refusal := xcap.Conflict(xcap.ConstraintFailure, "%v", err)
	if violation, ok := errors.AsType[*document.Violation](err); ok {
		refusal.Phrase, refusal.Reason = violation.Phrase, fmt.Sprintf("line %d: %s", violation.Line, violation.Detail)
	}
	return refusal
}

// Options returns the options for package document. A stored document is read more leniently than a
// new one.
func (p Parser) Options(stored bool) document.Options {
	return document.Options{RadiusUnit: p.RadiusUnit, Stored: stored}
}

// FromTree parses a text and derives a value from its tree. It panics on malformed XML, so the text
// must be a stored document or be derived from one.
func FromTree[T any](text string, view func(*xmltree.Document) T) T {
	doc, err := xmltree.Parse(text)
	if err != nil {
		panic("a stored document is not well-formed: " + err.Error())
	}
	return view(doc)
}
