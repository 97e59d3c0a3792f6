package gms

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"mcxd/internal/mc/document"
	"mcxd/internal/mc/ident"
	"mcxd/internal/xml/xmltree"
	"mcxd/schemas"
	"mcxd/xcap"
)

// canonicalID gives the one spelling of a SIP or TEL URI, and leaves all else as it is.
func canonicalID(text string) string {
	if text == "" {
		return ""
	}
	if uri, err := ident.ParseURI(text); err == nil {
		return string(uri)
	}
	// An ID that stands raw in a path has had its own escapes decoded with the path's.
	if at := strings.LastIndexByte(text, '@'); at >= 0 && strings.HasPrefix(text, "sip:") {
		if uri, err := ident.ParseURI("sip:" + url.PathEscape(text[len("sip:"):at]) + text[at:]); err == nil {
			return string(uri)
		}
	}
	return text
}

func canonicalXUI(at xcap.Path) xcap.Path {
	at.XUI = canonicalID(at.XUI)
	return at
}

// noFolder refuses a document at a place where its usage has none.
func noFolder(at xcap.Path, places string) error {
	at.Name = ""
	return xcap.Conflict(xcap.NoParent, "there is no folder %s; these documents are at %s", at, places)
}

// validate checks a document's root and schema, and gives the warnings about it.
func (s *Server) validate(doc *xmltree.Document, root xmltree.Name) ([]string, error) {
	if found := doc.Root.Name; found != root {
		return nil, xcap.Conflict(xcap.SchemaValidationError, "line %d: the root is <%s> in the namespace %q; expected <%s> in %q",
			doc.Line(doc.Root.Start), found.Local, found.Space, root.Local, root.Space)
	}
	if err := schemas.Validate(doc); err != nil {
		return nil, xcap.Conflict(xcap.SchemaValidationError, "%v", err)
	}
	warnings := schemas.Warnings(doc)
	if s.config.Strict && len(warnings) > 0 {
		return nil, xcap.Conflict(xcap.ConstraintFailure, "%s (xcap.strict is on)", warnings[0])
	}
	return warnings, nil
}

// constraintFailure gives the refusal for an error of package document.
func constraintFailure(err error) *xcap.Error {
	refusal := xcap.Conflict(xcap.ConstraintFailure, "%v", err)
	if violation, ok := errors.AsType[*document.Violation](err); ok {
		refusal.Phrase, refusal.Reason = violation.Phrase, fmt.Sprintf("line %d: %s", violation.Line, violation.Detail)
	}
	return refusal
}

func (s *Server) reading(stored bool) document.Options {
	return document.Options{RadiusUnit: s.config.RadiusUnit, Stored: stored}
}

// rewrite gives a view that is made from the tree of a text. Every text that
// reaches it was parsed before it was stored, or was made from one that was.
func rewrite[T any](text string, view func(*xmltree.Document) T) T {
	doc, err := xmltree.Parse(text)
	if err != nil {
		panic("a stored document is not well-formed: " + err.Error())
	}
	return view(doc)
}

// viewName names the view of a reader who sees only its own parts.
func viewName(ids []ident.User) string {
	var name strings.Builder
	name.WriteString("of")
	for _, id := range ids {
		name.WriteString(" " + string(id))
	}
	return name.String()
}
