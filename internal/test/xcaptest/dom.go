package xcaptest

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
)

// DOM is a node of a document. Names are expanded, and their prefixes are not kept.
type DOM struct {
	test     string // the XPath node test that it passes: *, text() and so on
	Name     xml.Name
	attrs    map[xml.Name]string
	bindings map[string]string
	data     string
	parent   *DOM
	children []*DOM
}

// Parse returns the document node of a text.
func Parse(t testing.TB, text string) *DOM {
	t.Helper()
	top := &DOM{}
	decoder := xml.NewDecoder(strings.NewReader(strings.TrimPrefix(text, "\uFEFF")))
	for open := top; ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return top
		} else if err != nil {
			t.Fatalf("%v in\n%s", err, text)
		}
		switch token := token.(type) {
		case xml.StartElement:
			e := newElement(token)
			open.insert(len(open.children), e)
			open = e
		case xml.EndElement:
			open = open.parent
		case xml.CharData:
			if open != top {
				open.insert(len(open.children), &DOM{test: "text()", data: string(token)})
			}
		case xml.Comment:
			open.insert(len(open.children), &DOM{test: "comment()", data: string(token)})
		case xml.ProcInst:
			if token.Target != "xml" {
				data := token.Target + " " + string(token.Inst)
				open.insert(len(open.children), &DOM{test: "processing-instruction()", data: data})
			}
		}
	}
}

func newElement(tag xml.StartElement) *DOM {
	e := &DOM{test: "*", Name: tag.Name, attrs: map[xml.Name]string{}, bindings: map[string]string{}}
	for _, attr := range tag.Attr {
		if attr.Name.Space == "xmlns" {
			e.bindings[attr.Name.Local] = attr.Value
		} else if attr.Name != (xml.Name{Local: "xmlns"}) {
			e.attrs[attr.Name] = attr.Value
		}
	}
	return e
}

// insert adds children, and merges adjacent text nodes.
func (n *DOM) insert(at int, nodes ...*DOM) {
	all := slices.Insert(n.children, at, nodes...)
	n.children = all[:0]
	for _, child := range all {
		child.parent = n
		if last := len(n.children) - 1; last >= 0 && child.test == "text()" && n.children[last].test == "text()" {
			n.children[last].data += child.data
		} else {
			n.children = append(n.children, child)
		}
	}
}

// Elements lists the child elements.
func (n *DOM) Elements() []*DOM { return n.passing("*") }

func (n *DOM) passing(test string) []*DOM {
	return slices.DeleteFunc(slices.Clone(n.children), func(child *DOM) bool { return child.test != test })
}

// Attr returns the value of an attribute without a prefix.
func (n *DOM) Attr(local string) string { return n.attrs[xml.Name{Local: local}] }

// Text returns the concatenated text of the node's direct children.
func (n *DOM) Text() (text string) {
	for _, child := range n.passing("text()") {
		text += child.data
	}
	return text
}

// String is the same for two nodes exactly when their content is, white space
// and comments included.
func (n *DOM) String() string {
	if n.test != "" && n.test != "*" {
		return fmt.Sprintf("%s%q", n.test, n.data)
	}
	return fmt.Sprintf("\n<%v %q>%v", n.Name, n.attrs, n.children)
}
