// Package xmltree parses untrusted XML into a Document, which is the source and a tree of Elements.
//
// It refuses whatever is not namespace-well-formed XML 1.0 in UTF-8, and any
// DOCTYPE. The tree has resolved names and the byte offsets of
// every node, so that a document can be edited by splicing and an error can
// name its line. Neither encoding/xml nor etree is strict enough or keeps
// offsets; etree is for the documents that we build.
//
// Strings in the tree point into Document.Source. Clone those that outlive it.
package xmltree

import "strings"

// XMLNamespace is the namespace of the xml: prefix.
const XMLNamespace = "http://www.w3.org/XML/1998/namespace"

// Name is an expanded name.
type Name struct{ Space, Local string }

// Binding is a namespace declaration. The default namespace has no prefix.
type Binding struct{ Prefix, Space string }

// Attr is an attribute other than a namespace declaration.
type Attr struct {
	Name   Name
	Prefix string
	Value  string // normalised, with references replaced
	// Source[Start:End] is the attribute from its name to its closing quote,
	// and Source[ValueStart:End-1] is what stands between the quotes.
	Start, ValueStart, End int
}

// Element is an element. Its methods for reading accept a nil receiver, so
// that a path of optional elements needs no checks on the way.
type Element struct {
	Name     Name
	Prefix   string
	Attrs    []Attr
	Bindings []Binding // declared on this element
	Parent   *Element
	Children []*Element
	// Text is the character data directly inside, joined. In an element with
	// children, runs that are only white space are left out.
	Text string
	// Source[Start:End] is the whole element and Source[ContentStart:ContentEnd]
	// its content. For <a/>, ContentStart and ContentEnd equal End.
	Start, ContentStart, ContentEnd, End int
}

// Document is a parsed document or fragment.
type Document struct {
	Source string
	Root   *Element
	arena  *arena // of a borrowed tree
}

// Line returns the line, counted from 1, of an offset in Source.
func (d *Document) Line(offset int) int { return lineOf(d.Source, offset) }

func lineOf(source string, offset int) int {
	before := source[:min(offset, len(source))]
	return 1 + strings.Count(before, "\n") + strings.Count(before, "\r") - strings.Count(before, "\r\n")
}

// Is reports whether the element exists and has that name.
func (e *Element) Is(space, local string) bool {
	return e != nil && e.Name.Local == local && e.Name.Space == space
}

// Tag returns the element's name as it is written, with any prefix.
func (e *Element) Tag() string { return strings.TrimPrefix(e.Prefix+":"+e.Name.Local, ":") }

// Child returns the first child of that name, or nil.
func (e *Element) Child(space, local string) *Element {
	if e != nil {
		for _, child := range e.Children {
			if child.Is(space, local) {
				return child
			}
		}
	}
	return nil
}

// All lists the children of that name.
func (e *Element) All(space, local string) []*Element {
	var found []*Element
	if e != nil {
		for _, child := range e.Children {
			if child.Is(space, local) {
				found = append(found, child)
			}
		}
	}
	return found
}

// Attr returns the attribute of that name, or nil.
func (e *Element) Attr(name Name) *Attr {
	if e != nil {
		for i := range e.Attrs {
			if e.Attrs[i].Name == name {
				return &e.Attrs[i]
			}
		}
	}
	return nil
}

// Get returns the value of an attribute without a prefix, or "".
func (e *Element) Get(local string) string {
	if attr := e.Attr(Name{Local: local}); attr != nil {
		return attr.Value
	}
	return ""
}

// Value returns Text without the white space round it.
func (e *Element) Value() string {
	if e == nil {
		return ""
	}
	text := e.Text[spaceLength(e.Text):]
	for text != "" && isSpace(text[len(text)-1]) {
		text = text[:len(text)-1]
	}
	return text
}

// Resolve returns the namespace that a prefix has at this element. The empty
// prefix always resolves, to "" when there is no default namespace.
func (e *Element) Resolve(prefix string) (space string, ok bool) {
	for ; e != nil; e = e.Parent {
		for _, b := range e.Bindings {
			if b.Prefix == prefix {
				return b.Space, true
			}
		}
	}
	if prefix == "xml" {
		return XMLNamespace, true
	}
	return "", prefix == ""
}
