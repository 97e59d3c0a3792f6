// Package sipbody reads and writes the XML bodies of MC signalling, one file
// for each, for all three services.
//
// Reading is loose: elements are found by namespace and local name, in any
// order. Writing is strict. The presence documents, which every affiliation
// causes, are written as text; the others are built with etree. No body that
// we write has an empty line, where some clients would cut it.
package sipbody

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/beevik/etree"

	"mcxd/internal/xml/xmltree"
)

const declaration = `<?xml version="1.0" encoding="UTF-8"?>` + "\n"

// parse reads a body whose root must have the local name, and one of the namespaces.
func parse(body, what, local string, spaces ...string) (*xmltree.Element, error) {
	doc, err := parseWith(xmltree.Parse, body, what, local, spaces...)
	if err != nil {
		return nil, err
	}
	return doc.Root, nil
}

// parseWith is parse with a choice of parser, so that the frequent PUBLISH bodies can use xmltree.Borrow.
func parseWith(
	read func(string) (*xmltree.Document, error), body, what, local string, spaces ...string,
) (*xmltree.Document, error) {
	body = strings.TrimLeft(body, " \t\r\n") // SIPp scenarios indent the declaration
	doc, err := read(body)
	if failed, ok := errors.AsType[*xmltree.Error](err); ok && failed.Encoding != "" && isASCII(body) {
		// Whatever the declaration says, these bytes mean the same in UTF-8.
		_, rest, _ := strings.Cut(body, "?>")
		doc, err = read(rest)
	}
	if err != nil {
		return nil, fmt.Errorf("the %s body: %w", what, err)
	}
	for _, space := range spaces {
		if doc.Root.Is(space, local) {
			return doc, nil
		}
	}
	defer doc.Release()
	return nil, fmt.Errorf("the %s body: its root is <%.40s> in the namespace %.80q, not <%s> in %q",
		what, doc.Root.Name.Local, doc.Root.Name.Space, local, spaces[0])
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r == 0 || r > unicode.MaxASCII })
}

func newRoot(local, space string) *etree.Element {
	root := etree.NewElement(local)
	root.CreateAttr("xmlns", space)
	return root
}

func render(root *etree.Element) string {
	var out strings.Builder
	out.WriteString(declaration)
	root.WriteTo(&out, &etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true})
	return out.String()
}
