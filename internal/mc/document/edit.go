package document

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// editor changes parts of a document, and leaves every other byte as it is. It records patches
// against the parsed tree, and does not modify the tree.
type editor struct {
	doc     *xmltree.Document
	patches []patch
	filled  map[*xmltree.Element]string // the new content of elements that have no children
	err     error
}

// patch replaces Source[start:end].
type patch struct {
	start, end int
	text       string
}

// edit returns the source with the patches that change records.
func edit(source string, change func(*editor)) (string, error) {
	doc, err := xmltree.Parse(source)
	if err != nil {
		return "", err
	}
	e := &editor{doc: doc, filled: map[*xmltree.Element]string{}}
	change(e)
	for parent, content := range e.filled {
		old := source[parent.ContentStart:parent.ContentEnd]
		e.replaceContent(parent, content+cmp.Or(old, e.indentation(parent)))
	}
	slices.SortStableFunc(e.patches, func(a, b patch) int { return cmp.Or(a.start-b.start, a.end-b.end) })
	var out strings.Builder
	from := 0
	for _, p := range e.patches {
		out.WriteString(source[from:p.start])
		out.WriteString(p.text)
		from = p.end
	}
	return out.String() + source[from:], e.err
}

func (e *editor) indentation(of *xmltree.Element) string {
	space := spaceBefore(e.doc.Source, of.Start)
	if line := strings.LastIndexByte(space, '\n'); line > 0 {
		space = strings.TrimLeft(space[line-1:line], " \t\n") + space[line:] // keeps a CR
	}
	return space[:min(len(space), maxIndentation)]
}

func (e *editor) replaceContent(of *xmltree.Element, content string) {
	if of.ContentStart == of.End { // <a/>
		e.patches = append(e.patches, patch{of.End - len("/>"), of.End, ">" + content + "</" + of.Tag() + ">"})
	} else {
		e.patches = append(e.patches, patch{of.ContentStart, of.ContentEnd, content})
	}
}

func (e *editor) remove(elements ...*xmltree.Element) {
	for _, gone := range elements {
		e.patches = append(e.patches, patch{gone.Start - len(spaceBefore(e.doc.Source, gone.Start)), gone.End, ""})
	}
}

// add appends to parent the children that build creates, whose default namespace is the root's. In
// a list-service it inserts them where the schema's order requires.
func (e *editor) add(parent *xmltree.Element, build func(node)) {
	holder := newRoot(e.doc.Root.Name.Space, "holder")
	build(holder)
	built, err := xmltree.Parse(holder.indented())
	if err != nil {
		e.err = err
		return
	}
	indentation := e.indentation(parent) + "  "
	if len(parent.Children) > 0 {
		indentation = e.indentation(parent.Children[0])
	}
	var text strings.Builder
	for _, child := range built.Root.Children {
		text.WriteString(indentation + strings.ReplaceAll(relocatedSource(built, child, parent), "\n  ", indentation))
	}
	switch {
	case text.Len() == 0:
	case len(parent.Children) == 0:
		e.filled[parent] += text.String()
	default:
		at := placeFor(built.Root.Children[0], parent)
		e.patches = append(e.patches, patch{at, at, text.String()})
	}
}

func placeFor(added, parent *xmltree.Element) int {
	for _, sibling := range slices.Backward(parent.Children) {
		if !parent.Is(ListServiceNS, "list-service") || childRank(sibling) <= childRank(added) {
			return sibling.End
		}
	}
	return parent.ContentStart
}

func (e *editor) setText(of *xmltree.Element, text string) {
	if of.Value() != text {
		e.replaceContent(of, xmltree.Escape(text))
	}
}

// set sets the text of a child, and adds the child if it is absent. Empty text removes the child.
func (e *editor) set(parent *xmltree.Element, space, local, text string) {
	switch child := parent.Child(space, local); {
	case text == "":
		e.remove(parent.All(space, local)...)
	case child != nil:
		e.setText(child, text)
	default:
		e.add(parent, func(n node) { n.childIn(space, local).text(text) })
	}
}

// setBoolean does nothing if value is nil, or if the document already has that value, explicitly or by default.
func (e *editor) setBoolean(parent *xmltree.Element, space, local string, value *bool, absent bool) {
	if value != nil && local != "" && boolean(parent.Child(space, local), absent) != *value {
		e.set(parent, space, local, strconv.FormatBool(*value))
	}
}

// setPriority is setBoolean for a priority, whose absence means 0.
func (e *editor) setPriority(parent *xmltree.Element, local string, value *uint8) {
	if value != nil && priority(parent.Child(GroupInfoNS, local).Value()) != *value {
		e.set(parent, GroupInfoNS, local, strconv.Itoa(int(*value)))
	}
}

// addRule adds a rule to the parent's first ruleset, or to a new one.
func (e *editor) addRule(parent *xmltree.Element, id string, fill func(rule node)) {
	build := func(ruleset node) { fill(ruleset.childIn(commonPolicyNS, "rule").attr("id", id)) }
	if ruleset := parent.Child(commonPolicyNS, "ruleset"); ruleset != nil {
		e.add(ruleset, build)
	} else {
		e.add(parent, func(n node) { build(n.childIn(commonPolicyNS, "ruleset")) })
	}
}
