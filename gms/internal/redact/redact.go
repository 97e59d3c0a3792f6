// Package redact reduces a document to what each of many readers may see.
//
// A Policy is applied to each element once, which builds a Template. The cost of
// rendering a reader's view from it is proportional to the length of that view, so
// all members of a huge group can read their own entries.
//
// A view must not reveal where something was removed, so it is indented anew.
// Comments and processing instructions are always removed, as they can say anything.
package redact

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/xml/xmltree"
)

// Audience is the readers who see an element, among those who see its parent. The zero value is
// nobody.
type Audience struct {
	Everyone bool
	Users    []ident.User
}

// Policy decides which parts of a document each reader sees.
type Policy interface {
	// Element is called for every element below the root whose parent is shown.
	Element(e *xmltree.Element) Audience
	// Attribute returns the value to show, or false to remove the attribute.
	Attribute(e *xmltree.Element, attr *xmltree.Attr) (value string, shown bool)
}

// Template renders the views of one document. It does not hold the tree.
type Template struct{ root part }

// part is an element with the indentation before it, or a run of text.
type part struct {
	// head is the whole text of a part without children. Otherwise it is the start tag without its
	// >. The element then ends with tail if a child is shown, and with /> if none is.
	head, tail string
	children   []part
	// public and private hold the indexes of the children that everyone sees, and that each user
	// sees.
	public  []int32
	private map[ident.User][]int32
}

// NewTemplate applies the policy to a document.
func NewTemplate(doc *xmltree.Document, policy Policy) *Template {
	return &Template{builder{doc.Source, policy}.part(doc.Root, "\n")}
}

// View returns the document as a reader with these IDs sees it.
func (t *Template) View(ids []ident.User) string {
	var out strings.Builder
	out.WriteString(`<?xml version="1.0" encoding="UTF-8"?>`)
	t.root.render(&out, ids)
	out.WriteString("\n")
	return out.String()
}

func (p *part) render(out *strings.Builder, ids []ident.User) {
	if out.WriteString(p.head); p.tail == "" {
		return
	}
	shown := slices.Clone(p.public)
	for _, id := range ids {
		shown = append(shown, p.private[id]...)
	}
	if len(shown) == 0 {
		out.WriteString("/>")
		return
	}
	out.WriteString(">")
	slices.Sort(shown)
	for _, i := range slices.Compact(shown) {
		p.children[i].render(out, ids)
	}
	out.WriteString(p.tail)
}

type builder struct {
	source string
	policy Policy
}

// part builds the part for an element. Its indentation is empty inside text, where white space is
// significant.
func (b builder) part(e *xmltree.Element, indentation string) part {
	result := part{head: indentation + b.startTag(e)}
	hasText := e.Value() != ""
	inner := indentation + "  "
	if hasText || indentation == "" {
		indentation, inner = "", ""
	}
	result.tail = indentation + "</" + e.Tag() + ">"
	fixed, at := true, e.ContentStart // fixed: every reader sees the same inside
	for _, child := range e.Children {
		if hasText {
			result.addText(b.source[at:child.Start])
		}
		at = child.End
		if audience := b.policy.Element(child); audience.Everyone || len(audience.Users) > 0 {
			built := b.part(child, inner)
			fixed = fixed && audience.Everyone && built.tail == ""
			result.add(built, audience)
		}
	}
	if hasText {
		result.addText(b.source[at:e.ContentEnd])
	}
	if !fixed {
		return result
	}
	var out strings.Builder
	result.render(&out, nil)
	return part{head: out.String()}
}

// addText adds the source between two tags, without its comments and processing instructions.
func (p *part) addText(source string) {
	if strings.Contains(source, "<") {
		wrapped, _ := xmltree.Parse("<t>" + source + "</t>") // a piece of a well-formed document
		source = xmltree.Escape(wrapped.Root.Text)
	}
	p.add(part{head: source}, Audience{Everyone: true})
}

func (p *part) add(child part, audience Audience) {
	index := int32(len(p.children))
	p.children = append(p.children, child)
	if audience.Everyone {
		p.public = append(p.public, index)
		return
	}
	if p.private == nil {
		p.private = map[ident.User][]int32{}
	}
	for _, user := range audience.Users {
		if indexes := p.private[user]; len(indexes) == 0 || indexes[len(indexes)-1] != index {
			p.private[user] = append(indexes, index)
		}
	}
}

// startTag returns the tag without its > or />.
func (b builder) startTag(e *xmltree.Element) string {
	changed, start := "", e.Start
	for i := range e.Attrs {
		attr := &e.Attrs[i]
		switch value, shown := b.policy.Attribute(e, attr); {
		case !shown:
			changed += strings.TrimRight(b.source[start:attr.Start], " \t\r\n")
			start = attr.End
		case value != attr.Value:
			changed += b.source[start:attr.ValueStart] + xmltree.Escape(value)
			start = attr.End - len(`"`)
		}
	}
	return changed + strings.TrimRight(b.source[start:e.ContentStart-len(">")], "/ \t\r\n")
}
