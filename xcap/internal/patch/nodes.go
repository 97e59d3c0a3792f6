package patch

import (
	"slices"
	"sort"
	"strings"

	"mcxd/internal/xml/xmltree"
	"mcxd/xcap/internal/selector"
)

type kind uint8

const (
	element kind = iota
	comment
	instruction
	kinds
)

var nodeTests = [kinds]string{"*", "comment()", "processing-instruction()"}

// node is a child other than text, with the white space before it.
type node struct {
	lead, source string
	kind         kind
	element      *xmltree.Element
	position     int // among the siblings of its kind, from 1
	texts        int // text nodes up to and including lead
}

// content is what stands in an element. A last node without source holds the
// white space before the end tag.
type content []node

// readContent fails on character data beside markup, which is not patched.
func readContent(source string, start, end int, children []*xmltree.Element) (nodes content, ok bool) {
	var (
		counts [kinds]int
		texts  int
	)
	nodes = make(content, 0, len(children)+1)
	for at := start; ; {
		rest := strings.TrimLeft(source[at:end], " \t\r\n")
		n := node{lead: source[at : end-len(rest)]}
		if at += len(n.lead); n.lead != "" {
			texts++
		}
		n.texts = texts
		switch {
		case rest == "":
			return append(nodes, n), true
		case len(children) > 0 && children[0].Start == at:
			n.element, n.source, children = children[0], source[at:children[0].End], children[1:]
		case strings.HasPrefix(rest, "<!--"):
			n.kind, n.source = comment, through(rest, len("<!--"), "-->")
		case strings.HasPrefix(rest, "<?"):
			n.kind, n.source = instruction, through(rest, len("<?"), "?>")
		default:
			return nil, false
		}
		counts[n.kind]++
		n.position, at = counts[n.kind], at+len(n.source)
		nodes = append(nodes, n)
	}
}

// through cuts text after the first closer that follows its opener.
func through(text string, opener int, closer string) string {
	return text[:opener+strings.Index(text[opener:], closer)+len(closer)]
}

// identity is what makes two nodes versions of each other.
type identity struct {
	name xmltree.Name
	key  string
}

func (n *node) identity() identity {
	switch e := n.element; {
	case e == nil:
		return identity{key: n.source}
	case len(e.Attrs) > 0:
		return identity{e.Name, e.Attrs[0].Value}
	default:
		return identity{name: e.Name}
	}
}

// pair is the positions of one node in the old content and in the new.
type pair struct{ old, new int }

// align pairs the nodes that stay, in order, and ends with the two last nodes.
func align(a, b content) []pair {
	var head, tail []pair
	i, j := len(a)-1, len(b)-1
	tail = append(tail, pair{i, j})
	for n := 0; n < i && n < j && a[n].source == b[n].source; n++ {
		head = append(head, pair{n, n})
	}
	first := len(head)
	for first < i && first < j && a[i-1].source == b[j-1].source {
		i, j = i-1, j-1
		tail = append(tail, pair{i, j})
	}
	slices.Reverse(tail)
	if i == first+1 && j == first+1 && a[first].element != nil && b[first].element != nil {
		return slices.Concat(head, []pair{{first, first}}, tail)
	}
	places := map[identity][]int{}
	for n := first; n < j; n++ {
		id := b[n].identity()
		places[id] = append(places[id], n)
	}
	var candidates []pair
	for n := first; n < i; n++ {
		if id := a[n].identity(); len(places[id]) > 0 {
			candidates, places[id] = append(candidates, pair{n, places[id][0]}), places[id][1:]
		}
	}
	return slices.Concat(head, longestRising(candidates), tail)
}

// longestRising keeps the most pairs whose new positions are in order.
func longestRising(pairs []pair) []pair {
	var ends []int // of the best run of each length
	previous := make([]int, len(pairs))
	for i, p := range pairs {
		length := sort.Search(len(ends), func(n int) bool { return pairs[ends[n]].new > p.new })
		if length > 0 {
			previous[i] = ends[length-1]
		}
		if length == len(ends) {
			ends = append(ends, i)
		}
		ends[length] = i
	}
	run := make([]pair, len(ends))
	for n := len(ends) - 1; n >= 0; n-- {
		if run[n] = pairs[ends[n]]; n > 0 {
			ends[n-1] = previous[ends[n]]
		}
	}
	return run
}

// Standalone returns an element's source with the declarations added that it
// inherits and uses, so that it means the same inside any other document.
func Standalone(doc *xmltree.Document, e *xmltree.Element) string {
	var prefixes []string
	inheritedPrefixes(e, e, &prefixes)
	nameEnd := e.Start + len("<"+e.Tag())
	var out strings.Builder
	out.WriteString(doc.Source[e.Start:nameEnd])
	for _, prefix := range prefixes {
		space, _ := e.Resolve(prefix)
		out.WriteString(selector.Declaration(xmltree.Binding{Prefix: prefix, Space: space}))
	}
	out.WriteString(doc.Source[nameEnd:e.End])
	return out.String()
}

func inheritedPrefixes(top, e *xmltree.Element, prefixes *[]string) {
	use := func(prefix string) {
		if prefix == "xml" || slices.Contains(*prefixes, prefix) {
			return
		}
		for scope := e; scope != top.Parent; scope = scope.Parent {
			if slices.ContainsFunc(scope.Bindings, func(b xmltree.Binding) bool { return b.Prefix == prefix }) {
				return
			}
		}
		*prefixes = append(*prefixes, prefix)
	}
	use(e.Prefix)
	for _, attr := range e.Attrs {
		if attr.Prefix != "" {
			use(attr.Prefix)
		}
	}
	for _, child := range e.Children {
		inheritedPrefixes(top, child, prefixes)
	}
}
