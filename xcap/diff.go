package xcap

import (
	"crypto/sha256"
	"strings"
	"sync"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/patch"
	"mcxd/xcap/internal/selector"
)

const (
	// maxPatched is the report size beyond which no more patches are added, so that patches never make
	// a NOTIFY too large for a UDP datagram.
	maxPatched = 48 << 10
	// maxContent is the size beyond which nodes are reported without their content.
	maxContent = 512 << 10
	// tooLong is the prefix of the state of such a node.
	tooLong = "@"
)

// reported is the state of a target as it was last reported to the subscriber.
type reported struct {
	// doc keeps more than its ETag only where patches will be made from it.
	doc *Document
	// node is the state of the element or attribute that is watched, if one is.
	node string
}

// Next returns an xcap-diff document of what changed since the last call, or ""
// if nothing did. With full it returns the whole state instead, as the first
// NOTIFY and the one after a refresh must. Calls must not overlap.
func (w *Watch[C]) Next(full bool) string {
	all := w.collect(full)
	if full {
		clear(w.reported)
	}
	out := append(make([]byte, 0, 512), `<?xml version="1.0" encoding="UTF-8"?>`+"\n"+
		`<xcap-diff xmlns="urn:ietf:params:xml:ns:xcap-diff"`...)
	out = append(appendAttr(out, "xcap-root", w.server.config.Root), ">\n"...)
	empty := len(out)
	for _, same := range byVersion(all) {
		tree := sync.OnceValue(func() *xmltree.Document { return w.server.views.treeOrNil(same[0].current()) })
		for _, n := range same {
			if n.watchEntry.node != nil {
				out = w.appendNode(out, n, tree())
				continue
			}
			for _, doc := range n.versions {
				out = w.appendDocument(out, n.target, doc)
			}
		}
	}
	if len(out) == empty && !full {
		return ""
	}
	return string(append(out, "</xcap-diff>\n"...))
}

// byVersion groups the changes by their current version, so that a report parses each document
// once, even one that is too large for the cache.
func byVersion[C Caller](all []pendingChange[C]) (groups [][]pendingChange[C]) {
	if len(all) == 1 {
		return [][]pendingChange[C]{all}
	}
	places := map[version]int{}
	for _, n := range all {
		place, known := len(groups), false
		if doc := n.current(); doc != nil {
			if place, known = places[doc.version()]; !known {
				place = len(groups)
				places[doc.version()] = place
			}
		}
		if !known {
			groups = append(groups, nil)
		}
		groups[place] = append(groups[place], n)
	}
	return groups
}

func appendAttr(out []byte, name, value string) []byte {
	out = append(append(append(out, ' '), name...), `="`...)
	return append(xmltree.AppendEscaped(out, value), '"')
}

func (w *Watch[C]) appendDocument(out []byte, t target[C], doc *Document) []byte {
	known := w.reported[t].doc
	if known == nil && doc == nil || known != nil && doc != nil && known.ETag == doc.ETag {
		return out
	}
	out = appendAttr(append(out, "<document"...), "sel", t.watchEntry.selOf(t.path))
	if known != nil {
		out = appendAttr(out, "previous-etag", known.ETag)
	}
	if doc == nil {
		delete(w.reported, t)
		return append(out, "/>\n"...)
	}
	out = appendAttr(out, "new-etag", doc.ETag)
	if w.mode != Patching && w.mode != Aggregate {
		w.reported[t] = reported{doc: &Document{ETag: doc.ETag}}
		return append(out, "/>\n"...)
	}
	w.reported[t] = reported{doc: doc}
	if known != nil {
		if operations := w.server.views.patch(known, doc); operations != "" && len(out)+len(operations) <= maxPatched {
			return append(append(append(out, '>'), operations...), "</document>\n"...)
		}
	}
	return append(out, "/>\n"...)
}

// treeOrNil returns nil for a document that cannot be parsed, so that a report treats it as absent.
func (v *views) treeOrNil(doc *Document) *xmltree.Document {
	if doc == nil {
		return nil
	}
	tree, _ := v.tree(doc)
	return tree
}

// patch returns the content of a <document>, or "" if the subscriber must fetch it.
func (v *views) patch(before, after *Document) string {
	return v.patches.Get([2]version{before.version(), after.version()}, func() string {
		a, b := v.treeOrNil(before), v.treeOrNil(after)
		if a == nil || b == nil {
			return ""
		}
		operations, ok := patch.Diff(a, b, maxPatched)
		if ok && operations == "" {
			return "<body-not-changed/>"
		}
		return operations
	})
}

func (w *Watch[C]) appendNode(out []byte, n pendingChange[C], tree *xmltree.Document) []byte {
	t, name := n.target, "element"
	if t.watchEntry.node.Kind == selector.Attribute {
		name = "attribute"
	}
	content, state := nodeState(n.current(), tree, t.watchEntry.node, maxContent-len(out))
	if w.reported[t].node == state {
		return out
	}
	out = appendAttr(append(out, "<"+name...), "sel", t.watchEntry.sel)
	if state == "" {
		delete(w.reported, t)
		return append(out, ` exists="false"/>`+"\n"...)
	}
	w.reported[t] = reported{node: state}
	if strings.HasPrefix(state, tooLong) {
		return append(out, ` exists="true"/>`+"\n"...)
	}
	return append(out, ">"+content+"</"+name+">\n"...)
}

// nodeState returns the content of an <element> or an <attribute>, unless its source is
// longer than room. state is empty if there is no such node, and differs
// whenever the content does.
func nodeState(doc *Document, tree *xmltree.Document, node *selector.Selector, room int) (content, state string) {
	if tree == nil {
		return "", ""
	}
	switch e, attr, err := node.Find(tree); {
	case err != nil:
		return "", ""
	case attr != nil && len(attr.Value) <= room:
		content = xmltree.Escape(attr.Value)
	case attr == nil && e.End-e.Start <= room:
		content = patch.Standalone(tree, e)
	default:
		return "", tooLong + doc.ETag
	}
	sum := sha256.Sum256([]byte(content))
	return content, "=" + string(sum[:])
}
