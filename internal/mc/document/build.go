package document

import (
	"net/url"
	"strconv"
	"strings"

	"github.com/beevik/etree"
)

const declaration = `<?xml version="1.0" encoding="UTF-8"?>` + "\n"

// maxIndentation bounds the white space that we copy from a document, and repeat.
const maxIndentation = 80

// writeSettings escapes text and attributes so that a parser reads them back unchanged.
var writeSettings = etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true}

// prefixes holds the customary prefix of each namespace that is never a default.
var prefixes = map[string]string{
	GroupInfoNS: "mcpttgi", ExtensionNS: "mcxd", resourceListsNS: "rl", commonPolicyNS: "cp", omaExtensionsNS: "oxe",
}

// node is an element that is being built.
type node struct{ *etree.Element }

func newRoot(space, local string) node { return node{etree.NewElement(local)}.attr("xmlns", space) }

// child adds an element in the default namespace.
func (n node) child(local string) node { return node{n.CreateElement(local)} }

// childIn adds an element in any namespace, and declares its prefix on the root.
func (n node) childIn(space, local string) node {
	prefix, prefixed := prefixes[space]
	if !prefixed {
		return n.child(local)
	}
	root := n.Element
	for root.Parent() != nil {
		root = root.Parent()
	}
	root.CreateAttr("xmlns:"+prefix, space)
	return n.child(prefix + ":" + local)
}

func (n node) attr(name, value string) node {
	n.CreateAttr(name, value)
	return n
}

func (n node) index(i int) node { return n.attr("index", strconv.Itoa(i)) }

func (n node) text(text string) node {
	n.SetText(text)
	return n
}

func (n node) number(value int) node { return n.text(strconv.Itoa(value)) }

func (n node) boolean(value bool) node { return n.text(strconv.FormatBool(value)) }

// each adds an element with the same text for each name.
func (n node) each(text string, locals ...string) {
	for _, local := range locals {
		n.child(local).text(text)
	}
}

// document writes a root element as an indented document.
func (n node) document() string { return declaration + n.indented() + "\n" }

func (n node) indented() string {
	n.IndentWithSettings(&etree.IndentSettings{Spaces: 2, PreserveLeafWhitespace: true})
	var out strings.Builder
	n.WriteTo(&out, &writeSettings)
	return out.String()
}

// usersPath returns the path, below the XCAP root, of a document in a user's tree.
func usersPath(auid, xui, name string) string {
	return auid + "/users/" + url.PathEscape(xui) + "/" + url.PathEscape(name)
}
