package xmltree

import (
	"slices"
	"strings"
	"sync"
)

// parsers keeps scratch space from one document to the next.
var parsers = sync.Pool{New: func() any { return new(parser) }}

// release returns the parser to its pool without any pointer into the document. A successful parse
// clears the scratch space as it goes, so only the leftovers of a failed parse need clearing here.
func (p *parser) release() {
	const maxKept = 4096
	*p = parser{tagAttrs: emptied(p.tagAttrs), tagBindings: emptied(p.tagBindings), children: emptied(p.children)}
	if cap(p.children) <= maxKept {
		parsers.Put(p)
	}
}

// arenaSize holds a document of some 20 KB. A larger one gets blocks of its own for the rest.
const arenaSize = 512

// arena holds the first blocks of a borrowed tree. It is all zero between uses.
type arena struct {
	elements [arenaSize]Element
	attrs    [arenaSize]Attr
	links    [arenaSize]*Element

	usedElements, usedAttrs int
}

var arenas = sync.Pool{New: func() any { return new(arena) }}

func (a *arena) release() {
	clear(a.elements[:a.usedElements])
	clear(a.links[:a.usedElements])
	clear(a.attrs[:a.usedAttrs])
	arenas.Put(a)
}

// Release frees a tree from Borrow for reuse. It does nothing to a tree from Parse.
func (d *Document) Release() {
	if d.arena != nil {
		d.arena.release()
		d.arena, d.Root = nil, nil
	}
}

func emptied[T any](scratch []T) []T {
	clear(scratch)
	return scratch[:0]
}

// countAhead counts a character in the next 8 KB of the source, to estimate the size of a block.
func (p *parser) countAhead(c string) int {
	const stretch = 8 << 10
	return strings.Count(p.source[p.at:min(p.at+stretch, len(p.source))], c)
}

// elementsAhead guesses that most elements have two tags, and some have one.
func (p *parser) elementsAhead() int { return 1 + p.countAhead("<")*5/8 }

// cut moves items from scratch space to the front of a block.
func cut[T any](block *[]T, items []T) []T {
	n := copy(*block, items)
	kept := (*block)[:n:n]
	*block = (*block)[n:]
	clear(items)
	return kept
}

func (p *parser) keepAttributes(e *Element) {
	if n := len(p.tagAttrs); n > 0 {
		if len(p.attrs) < n {
			p.attrs = make([]Attr, n+p.countAhead("="))
		}
		e.Attrs, p.tagAttrs = cut(&p.attrs, p.tagAttrs), p.tagAttrs[:0]
		p.attrCount += n
	}
	if len(p.tagBindings) > 0 {
		e.Bindings = slices.Clone(p.tagBindings)
		p.tagBindings = emptied(p.tagBindings)
	}
}

func (p *parser) keepChildren(e *Element, first int) {
	if n := len(p.children) - first; n > 0 {
		if len(p.links) < n {
			// Each element of the current block will be the child of some element.
			p.links = make([]*Element, n+len(p.elements)+min(first, MaxDepth)+2)
		}
		e.Children, p.children = cut(&p.links, p.children[first:]), p.children[:first]
	}
}

// joiner joins strings, and copies nothing in the usual case of only one.
type joiner struct {
	only string
	many []byte
}

func (j *joiner) add(text string) {
	switch {
	case j.many != nil:
		j.many = append(j.many, text...)
	case j.only == "":
		j.only = text
	default:
		j.many = append([]byte(j.only), text...)
	}
}

func (j *joiner) String() string {
	if j.many != nil {
		return string(j.many)
	}
	return j.only
}
