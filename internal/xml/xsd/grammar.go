package xsd

import (
	"slices"
	"strings"

	"mcxd/internal/xml/xmltree"
)

const (
	particles      = "element group sequence choice any"
	attributeUses  = "attribute attributeGroup anyAttribute"
	typeContent    = "group sequence choice " + attributeUses
	occurrence     = "minOccurs maxOccurs"
	restrictFacets = "enumeration pattern minInclusive maxInclusive totalDigits minLength maxLength"
)

// construct lists what a schema element may carry, as words. An attribute that
// is written name=value is understood with that value only.
type construct struct{ attributes, children string }

// grammar is the part of XML Schema that is understood, besides annotations.
var grammar = map[string]construct{
	"schema": {
		"targetNamespace version elementFormDefault=qualified attributeFormDefault=unqualified",
		"import include element attribute complexType simpleType group attributeGroup",
	},
	"import":         {"namespace schemaLocation", ""},
	"include":        {"schemaLocation", ""},
	"element":        {"name ref type default abstract=true " + occurrence, "complexType simpleType"},
	"attribute":      {"name ref type default use=optional use=required", "simpleType"},
	"complexType":    {"name", "simpleContent complexContent " + typeContent},
	"simpleContent":  {"", "extension"},
	"complexContent": {"", "extension"},
	"extension":      {"base", typeContent},
	"group":          {"name ref " + occurrence, "sequence choice"},
	"attributeGroup": {"name ref", attributeUses},
	"sequence":       {occurrence, particles},
	"choice":         {occurrence, particles},
	"any":            {"namespace=##any namespace=##other processContents=lax " + occurrence, ""},
	"anyAttribute":   {"namespace=##any namespace=##other processContents=lax", ""},
	"simpleType":     {"name", "restriction union"},
	"restriction":    {"base", restrictFacets},
	"union":          {"memberTypes", "simpleType"},
}

func hasWord(words, word string) bool { return slices.Contains(strings.Fields(words), word) }

// checkGrammar refuses the constructs that the compiler would otherwise ignore silently.
func (c *compiler) checkGrammar(n node) {
	rule := grammar[n.kind()]
	if hasWord(restrictFacets, n.kind()) {
		rule.attributes = "value"
	}
	for _, a := range n.Attrs {
		if a.Name.Space == "" && !hasWord(rule.attributes, a.Name.Local) &&
			!hasWord(rule.attributes, a.Name.Local+"="+a.Value) {
			c.fail(n, "%s=%q is not supported", a.Name.Local, a.Value)
		}
	}
	for _, child := range n.children() {
		if child.Name.Space != schemaNamespace || !hasWord(rule.children, child.kind()) {
			c.fail(child, "not supported inside <%s>", n.kind())
		}
		c.checkGrammar(child)
	}
}

// node is an element of a schema file.
type node struct {
	*xmltree.Element
	file *file
}

// file is a schema file as one namespace sees it. A file without a target
// namespace inherits that of each file that includes it.
type file struct {
	path   string
	doc    *xmltree.Document
	target string
}

func (n node) kind() string { return n.Name.Local }

func (n node) has(attribute string) bool { return n.Attr(xmltree.Name{Local: attribute}) != nil }

// declared returns the name that the node declares.
func (n node) declared() xmltree.Name {
	return xmltree.Name{Space: n.file.target, Local: n.Get("name")}
}

func (n node) children() []node {
	nodes := make([]node, 0, len(n.Children))
	for _, child := range n.Children {
		if !child.Is(schemaNamespace, "annotation") {
			nodes = append(nodes, node{child, n.file})
		}
	}
	return nodes
}

// resolveQName expands a prefixed name that stands in a value at e.
func resolveQName(e *xmltree.Element, text string) (xmltree.Name, bool) {
	prefix, local, prefixed := strings.Cut(text, ":")
	if !prefixed {
		prefix, local = "", prefix
	}
	space, ok := e.Resolve(prefix)
	return xmltree.Name{Space: space, Local: local}, ok && isNCName(local) && prefixed == (prefix != "")
}
