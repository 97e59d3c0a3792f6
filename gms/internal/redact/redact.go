// Package redact cuts a document down to what each of many readers may see.
//
// A Judge is asked about each element once, which makes a Plan. Rendering a
// reader's view from it then costs only as much as that view is long, so all
// members of a huge group can read their own entries.
//
// Nothing may show where something was cut, so a view is indented anew. Comments
// and processing instructions are always cut, as they can say anything.
package redact

import (
	"slices"
	"strings"

	"mcxd/internal/mc/ident"
	"mcxd/internal/xml/xmltree"
)

// Audience is who sees an element, of those who see its parent. The zero value
// is nobody.
type Audience struct {
	Everyone bool
	Users    []ident.User
}

// Policy decides what is shown.
type Policy interface {
	// Element is asked about every element below the root whose parent is shown.
	Element(e *xmltree.Element) Audience
	// Attribute gives the value to show, or false to cut the attribute.
	Attribute(e *xmltree.Element, attr *xmltree.Attr) (value string, shown bool)
}

// Template renders the views of one document. It does not hold the tree.
type Template struct{ root part }

// part is an element with the indentation before it, or a run of text.
type part struct {
	// head is all of a part without children. Otherwise it is the start tag less
	// its >, which is closed by tail if a child is shown, and else by />.
	head, tail string
	children   []part
	// These index children.
	public  []int32
	private map[ident.User][]int32
}

// NewTemplate judges a document.
func NewTemplate(doc *xmltree.Document, policy Policy) *Template {
	return &Template{builder{doc.Source, policy}.part(doc.Root, "\n")}
}

// View gives the document as a reader with these IDs sees it.
func (p *Template) View(ids []ident.User) string {
	var out strings.Builder
	out.WriteString(`<?xml version="1.0" encoding="UTF-8"?>`)
	p.root.render(&out, ids)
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

// part plans an element. Its indentation is empty inside text, where white space counts.
func (p builder) part(e *xmltree.Element, indentation string) part {
	result := part{head: indentation + p.startTag(e)}
	hasText := e.Value() != ""
	inner := indentation + "  "
	if hasText || indentation == "" {
		indentation, inner = "", ""
	}
	result.tail = indentation + "</" + e.Tag() + ">"
	fixed, at := true, e.ContentStart // fixed: every reader sees the same inside
	for _, child := range e.Children {
		if hasText {
			result.addText(p.source[at:child.Start])
		}
		at = child.End
		if audience := p.policy.Element(child); audience.Everyone || len(audience.Users) > 0 {
			built := p.part(child, inner)
			fixed = fixed && audience.Everyone && built.tail == ""
			result.add(built, audience)
		}
	}
	if hasText {
		result.addText(p.source[at:e.ContentEnd])
	}
	if !fixed {
		return result
	}
	var out strings.Builder
	result.render(&out, nil)
	return part{head: out.String()}
}

// addText adds the source between two tags, less its comments and instructions.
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

// startTag gives the tag without its > or />.
func (p builder) startTag(e *xmltree.Element) string {
	changed, start := "", e.Start
	for i := range e.Attrs {
		attr := &e.Attrs[i]
		switch value, shown := p.policy.Attribute(e, attr); {
		case !shown:
			changed += strings.TrimRight(p.source[start:attr.Start], " \t\r\n")
			start = attr.End
		case value != attr.Value:
			changed += p.source[start:attr.ValueStart] + xmltree.Escape(value)
			start = attr.End - len(`"`)
		}
	}
	return changed + strings.TrimRight(p.source[start:e.ContentStart-len(">")], "/ \t\r\n")
}
