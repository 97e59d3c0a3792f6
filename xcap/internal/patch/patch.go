// Package patch writes the RFC 5261 operations that turn one document into
// another, exactly as canonical XML with comments sees them.
//
// Selectors use only positions, so they need no namespaces and quote nothing of
// the document. Operations run from the end of a document to its start, so the
// positions of the old document hold throughout.
package patch

import (
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

// Diff returns the operations, without a prefix, or "" if the documents are the
// same. It fails if they need more than limit bytes, or if the documents differ
// outside their root elements.
func Diff(before, after *xmltree.Document, limit int) (operations string, ok bool) {
	if !slices.Equal(outside(before), outside(after)) {
		return "", false
	}
	d := differ{before: before, after: after, limit: limit}
	d.element("*", before.Root, after.Root)
	if d.full() {
		return "", false
	}
	return d.out.String(), true
}

// outside lists the comments and instructions round the root, and "" for the root.
func outside(doc *xmltree.Document) []string {
	start := strings.IndexByte(doc.Source, '<')
	rest := doc.Source[start:]
	if strings.HasPrefix(rest, "<?xml") && xmltree.NCNameLength(rest[len("<?"):]) == len("xml") {
		start += len(through(rest, 0, "?>"))
	}
	nodes, _ := readContent(doc.Source, start, len(doc.Source), []*xmltree.Element{doc.Root})
	sources := make([]string, len(nodes))
	for i, n := range nodes {
		if n.element == nil {
			sources[i] = n.source
		}
	}
	return sources
}

type differ struct {
	before, after *xmltree.Document
	limit         int
	out           strings.Builder
}

func (d *differ) full() bool { return d.out.Len() > d.limit }

// emit writes one operation. attributes has a space before each.
func (d *differ) emit(name, sel, attributes, content string) {
	if d.full() {
		return
	}
	d.out.WriteString("<" + name + ` sel="` + sel + `"` + attributes)
	if content == "" {
		d.out.WriteString("/>")
	} else {
		d.out.WriteString(">" + content + "</" + name + ">")
	}
}

func (d *differ) element(sel string, a, b *xmltree.Element) {
	if d.full() || d.before.Source[a.Start:a.End] == d.after.Source[b.Start:b.End] {
		return
	}
	if a.Name != b.Name || a.Prefix != b.Prefix || !slices.Equal(a.Bindings, b.Bindings) || !d.content(sel, a, b) {
		d.emit("replace", sel, "", Standalone(d.after, b))
		return
	}
	d.attributes(sel, a, b)
}

func (d *differ) attributes(sel string, a, b *xmltree.Element) {
	for _, old := range a.Attrs {
		name, declaration := attributeName(old)
		if now := b.Attr(old.Name); now == nil || now.Prefix != old.Prefix {
			d.emit("remove", sel+"/"+name, declaration, "")
		} else if now.Value != old.Value {
			d.emit("replace", sel+"/"+name, declaration, xmltree.Escape(now.Value))
		}
	}
	for _, now := range b.Attrs {
		if old := a.Attr(now.Name); old == nil || old.Prefix != now.Prefix {
			name, declaration := attributeName(now)
			d.emit("add", sel, declaration+` type="`+name+`"`, xmltree.Escape(now.Value))
		}
	}
}

func attributeName(attr xmltree.Attr) (name, declaration string) {
	if attr.Prefix != "" && attr.Prefix != "xml" {
		declaration = selector.Declaration(xmltree.Binding{Prefix: attr.Prefix, Space: attr.Name.Space})
	}
	return "@" + selector.QName(attr.Prefix, attr.Name.Local), declaration
}

// content patches what is inside an element. It writes nothing if it fails.
func (d *differ) content(sel string, a, b *xmltree.Element) bool {
	old, now := d.before.Source[a.ContentStart:a.ContentEnd], d.after.Source[b.ContentStart:b.ContentEnd]
	if old == now {
		return true
	}
	if !strings.Contains(old, "<") && !strings.Contains(now, "<") {
		d.text(sel+"/text()", old, now, sel, "")
		return true
	}
	oldNodes, oldOK := readContent(d.before.Source, a.ContentStart, a.ContentEnd, a.Children)
	newNodes, newOK := readContent(d.after.Source, b.ContentStart, b.ContentEnd, b.Children)
	if !oldOK || !newOK {
		return false
	}
	pairs := align(oldNodes, newNodes)
	for i, p := range slices.Backward(pairs) {
		from := pair{}
		if i > 0 {
			from = pair{pairs[i-1].old + 1, pairs[i-1].new + 1}
		}
		if kept := &oldNodes[p.old]; kept.element != nil && kept.source != newNodes[p.new].source {
			d.element(kept.selector(sel), kept.element, newNodes[p.new].element)
		}
		d.gap(sel, oldNodes[:from.old], oldNodes[from.old:p.old+1], newNodes[from.new:p.new+1])
	}
	return true
}

// text changes a text node. A new one is added at parent and position.
func (d *differ) text(sel, old, now, parent, position string) {
	switch {
	case old == now:
	case old == "":
		d.emit("add", parent, position, now)
	case now == "":
		d.emit("remove", sel, "", "")
	default:
		d.emit("replace", sel, "", now)
	}
}

func (n *node) selector(parent string) string {
	return parent + "/" + nodeTests[n.kind] + "[" + strconv.Itoa(n.position) + "]"
}

// gap patches what lies between two nodes that stay. old and now each end with
// the second of these, and earlier is all that comes before old.
func (d *differ) gap(parent string, earlier, old, now content) {
	gone, added := old[:len(old)-1], now[:len(now)-1]
	oldSpace, newSpace := old[len(gone)].lead, now[len(added)].lead
	if len(gone)+len(added) == 0 && oldSpace == newSpace {
		return
	}
	// A removal by XCAP leaves all white space, and one by an editor the last run.
	var allSpace strings.Builder
	for _, n := range old {
		allSpace.WriteString(n.lead)
	}
	keepSpace := len(added) == 0 && allSpace.String() == newSpace
	for _, n := range slices.Backward(gone) {
		if keepSpace || n.lead == "" {
			d.emit("remove", n.selector(parent), "", "")
		} else {
			d.emit("remove", n.selector(parent), ` ws="before"`, "")
		}
	}
	if keepSpace {
		return
	}
	if len(added) > 0 && old[len(gone)].source == "" && oldSpace == added[0].lead {
		d.emit("add", parent, "", d.source(added)[len(oldSpace):]+newSpace)
		return
	}
	anchor, position, texts := parent, ` pos="prepend"`, 0
	if len(earlier) > 0 {
		last := &earlier[len(earlier)-1]
		anchor, position, texts = last.selector(parent), ` pos="after"`, last.texts
	}
	d.text(parent+"/text()["+strconv.Itoa(texts+1)+"]", oldSpace, newSpace, anchor, position)
	if len(added) > 0 {
		d.emit("add", anchor, position, d.source(added))
	}
}

// source writes new nodes, but stops once they cannot fit.
func (d *differ) source(nodes content) string {
	var out strings.Builder
	for _, n := range nodes {
		out.WriteString(n.lead)
		if n.element != nil {
			out.WriteString(Standalone(d.after, n.element))
		} else {
			out.WriteString(n.source)
		}
		if out.Len() > d.limit {
			break
		}
	}
	return out.String()
}
