package xmltree

import (
	"fmt"
	"strings"
)

// Limits that keep the work on any input in proportion to its size.
const (
	MaxDepth      = 100 // of nested elements
	MaxAttributes = 128 // on one element, namespace declarations included
	MaxBindings   = 256 // namespace declarations in scope at once
	MaxNamespace  = 512 // bytes in a namespace name
	// MaxNodes bounds elements and attributes together, and with them the tree to
	// about 200 MB. A group of 16 MB has from 400,000 to 800,000.
	MaxNodes = 1 << 20
)

const xmlnsNamespace = "http://www.w3.org/2000/xmlns/"

// Error says where and why input was refused.
type Error struct {
	Line   int
	Reason string
	// Encoding is set when the input is not UTF-8, and names what it is instead.
	Encoding string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Reason) }

// shorten keeps a huge name in the input from making a huge message.
func shorten(reason string) string {
	const half = 150
	if len(reason) <= 2*half {
		return reason
	}
	return strings.ToValidUTF8(reason[:half]+"..."+reason[len(reason)-half:], "")
}

// Parse reads a document. The error is an *Error.
func Parse(source string) (*Document, error) { return ParseFragment(source, nil) }

// ParseFragment reads one element as if it stood inside parent, whose namespace
// bindings it inherits. The root's Parent is that element, which is not changed.
func ParseFragment(source string, parent *Element) (*Document, error) {
	p := parsers.Get().(*parser)
	defer p.release()
	return p.document(source, parent)
}

// Borrow is like Parse, but builds the tree in pooled memory, which saves allocations. The caller
// must call Release, and must not use any Element or Attr after that. Their strings stay valid.
func Borrow(source string) (*Document, error) {
	p := parsers.Get().(*parser)
	defer p.release()
	borrowed := arenas.Get().(*arena)
	p.elements, p.attrs, p.links = borrowed.elements[:], borrowed.attrs[:], borrowed.links[:]
	doc, err := p.document(source, nil)
	borrowed.usedElements, borrowed.usedAttrs = min(p.elementCount, arenaSize), min(p.attrCount, arenaSize)
	if err != nil {
		borrowed.release()
		return nil, err
	}
	doc.arena = borrowed
	return doc, nil
}

func (p *parser) document(source string, parent *Element) (*Document, error) {
	p.source = source
	if err := p.prolog(); err != nil {
		return nil, err
	}
	if err := p.misc(); err != nil {
		return nil, err
	}
	if p.at == len(source) {
		return nil, p.fail(p.at, "there is no root element")
	}
	if source[p.at] != '<' {
		return nil, p.fail(p.at, "text stands before the root element: %.20q", source[p.at:])
	}
	root, err := p.element(parent, 1, 0)
	if err != nil {
		return nil, err
	}
	if err := p.misc(); err != nil {
		return nil, err
	}
	if p.at < len(source) {
		return nil, p.fail(p.at, "something follows the root element <%s>: %.20q", root.Name.Local, source[p.at:])
	}
	return &Document{Source: source, Root: root}, nil
}

// ParseAttrValue reads what may stand between an attribute's quotes.
func ParseAttrValue(source string) (string, error) {
	p := parser{source: source}
	if err := p.checkCharacters(); err != nil {
		return "", err
	}
	return p.attrValue(0, len(source))
}

type parser struct {
	source string
	at     int
	nodes  int

	elementCount, attrCount int

	// The tree is cut from blocks, which saves most allocations.
	elements []Element
	attrs    []Attr
	links    []*Element
	// Scratch space: the attributes and bindings of the current start tag, and the children of all open elements.
	tagAttrs    []Attr
	tagBindings []Binding
	children    []*Element
}

func (p *parser) fail(offset int, format string, args ...any) error {
	return &Error{Line: lineOf(p.source, offset), Reason: shorten(fmt.Sprintf(format, args...))}
}

func (p *parser) skip(text string) bool {
	if !strings.HasPrefix(p.source[p.at:], text) {
		return false
	}
	p.at += len(text)
	return true
}

func (p *parser) skipByte(c byte) bool {
	if p.at == len(p.source) || p.source[p.at] != c {
		return false
	}
	p.at++
	return true
}

func (p *parser) skipSpace() bool {
	n := spaceLength(p.source[p.at:])
	p.at += n
	return n > 0
}

func (p *parser) ncName() string {
	start := p.at
	p.at += NCNameLength(p.source[start:])
	return p.source[start:p.at]
}

func (p *parser) qName() (prefix, local string, err error) {
	start := p.at
	if local = p.ncName(); local != "" && p.skipByte(':') {
		prefix, local = local, p.ncName()
	}
	if local == "" {
		return "", "", p.fail(start, "expected a name, found %.20q", p.source[start:])
	}
	return prefix, local, nil
}

func (p *parser) element(parent *Element, depth, bindings int) (*Element, error) {
	if depth > MaxDepth {
		return nil, p.fail(p.at, "elements are nested more than %d deep", MaxDepth)
	}
	if len(p.elements) == 0 {
		p.elements = make([]Element, p.elementsAhead())
	}
	e := &p.elements[0]
	p.elements, p.elementCount = p.elements[1:], p.elementCount+1
	e.Parent, e.Start = parent, p.at
	p.at++
	var err error
	if e.Prefix, e.Name.Local, err = p.qName(); err != nil {
		return nil, err
	}
	tag := p.source[e.Start+1 : p.at]
	empty, err := p.attributes(e, tag)
	if err != nil {
		return nil, err
	}
	if p.nodes += 1 + len(e.Attrs) + len(e.Bindings); p.nodes > MaxNodes {
		return nil, p.fail(e.Start, "the document has more than %d elements and attributes", MaxNodes)
	}
	if bindings += len(e.Bindings); bindings > MaxBindings {
		return nil, p.fail(e.Start, "more than %d namespace declarations are in scope at <%s>", MaxBindings, tag)
	}
	if err := p.resolveNames(e, tag); err != nil {
		return nil, err
	}
	e.ContentStart, e.ContentEnd = p.at, p.at
	if !empty {
		if err := p.content(e, tag, depth, bindings); err != nil {
			return nil, err
		}
	}
	e.End = p.at
	return e, nil
}

// attributes reads up to the end of a start tag, and reports whether it is an
// empty-element tag.
func (p *parser) attributes(e *Element, tag string) (empty bool, err error) {
	for {
		spaced := p.skipSpace()
		if empty = p.skip("/>"); empty || p.skipByte('>') {
			break
		}
		if !spaced || p.at == len(p.source) {
			return false, p.fail(p.at, "in <%s>: expected a space or the end of the tag, found %.20q", tag, p.source[p.at:])
		}
		if len(p.tagAttrs)+len(p.tagBindings) == MaxAttributes {
			return false, p.fail(p.at, "<%s> has more than %d attributes", tag, MaxAttributes)
		}
		attr, err := p.attribute(tag)
		switch {
		case err != nil:
		case attr.Prefix == "xmlns":
			err = p.bind(e, attr.Name.Local, attr)
		case attr.Prefix == "" && attr.Name.Local == "xmlns":
			err = p.bind(e, "", attr)
		default:
			p.tagAttrs = append(p.tagAttrs, attr)
		}
		if err != nil {
			return false, err
		}
	}
	p.keepAttributes(e)
	return empty, nil
}

func (p *parser) attribute(tag string) (attr Attr, err error) {
	attr.Start = p.at
	if attr.Prefix, attr.Name.Local, err = p.qName(); err != nil {
		return attr, err
	}
	if !p.skipToValue() {
		return attr, p.fail(attr.Start, "in <%s>: attribute %s needs = and a value in straight quotes", tag, attr.Name.Local)
	}
	length := strings.IndexByte(p.source[p.at:], p.source[p.at-1])
	if length < 0 {
		return attr, p.fail(attr.Start, "in <%s>: the value of %s has no closing quote", tag, attr.Name.Local)
	}
	attr.ValueStart, attr.End = p.at, p.at+length+1
	p.at = attr.End
	attr.Value, err = p.attrValue(attr.ValueStart, attr.End-1)
	return attr, err
}

// skipToValue reads an equals sign and an opening quote.
func (p *parser) skipToValue() bool {
	p.skipSpace()
	equals := p.skipByte('=')
	p.skipSpace()
	return equals && (p.skipByte('"') || p.skipByte('\''))
}

func (p *parser) attrValue(start, end int) (string, error) {
	if raw := p.source[start:end]; isPlain(raw) {
		return raw, nil
	}
	if i := strings.IndexByte(p.source[start:end], '<'); i >= 0 {
		return "", p.fail(start+i, "an attribute value has a <; write it as &lt;")
	}
	return p.decode(start, end, inAttribute)
}

// bind applies the constraints of Namespaces in XML 1.0, section 3.
func (p *parser) bind(e *Element, prefix string, attr Attr) error {
	switch {
	case prefix == "xmlns" || attr.Value == xmlnsNamespace || (prefix == "xml") != (attr.Value == XMLNamespace):
		return p.fail(attr.Start, "the xml and xmlns prefixes and their namespaces are reserved")
	case prefix != "" && attr.Value == "":
		return p.fail(attr.Start, "prefix %s is bound to an empty namespace", prefix)
	case len(attr.Value) > MaxNamespace:
		return p.fail(attr.Start, "a namespace name is longer than %d bytes", MaxNamespace)
	}
	for _, b := range p.tagBindings {
		if b.Prefix == prefix {
			return p.fail(attr.Start, "<%s> declares the prefix %q twice", e.Name.Local, prefix)
		}
	}
	p.tagBindings = append(p.tagBindings, Binding{prefix, attr.Value})
	return nil
}

func (p *parser) resolveNames(e *Element, tag string) error {
	var ok bool
	if e.Name.Space, ok = e.Resolve(e.Prefix); !ok {
		return p.fail(e.Start, "the prefix of <%s> is not declared; add xmlns:%s", tag, e.Prefix)
	}
	for i := range e.Attrs {
		attr := &e.Attrs[i]
		if attr.Prefix != "" {
			if attr.Name.Space, ok = e.Resolve(attr.Prefix); !ok {
				return p.fail(attr.Start, "in <%s>: the prefix of %s:%s is not declared", tag, attr.Prefix, attr.Name.Local)
			}
		}
		for j := range i {
			if other := &e.Attrs[j].Name; other.Local == attr.Name.Local && other.Space == attr.Name.Space {
				return p.fail(attr.Start, "<%s> has the attribute %s twice", tag, attr.Name.Local)
			}
		}
	}
	return nil
}

// content reads from the end of a start tag to the end of its end tag.
func (p *parser) content(e *Element, tag string, depth, bindings int) error {
	firstChild := len(p.children)
	var text joiner
	for {
		start := p.at
		length := strings.IndexByte(p.source[start:], '<')
		if length < 0 || start+length+1 == len(p.source) {
			return p.fail(e.Start, "<%s> is not closed", tag)
		}
		p.at += length
		next := p.source[p.at+1]
		besideChild := len(p.children) > firstChild || next != '/' && next != '!' && next != '?'
		if err := p.characters(&text, start, besideChild); err != nil {
			return err
		}
		switch next {
		case '/':
			e.Text = text.String()
			p.keepChildren(e, firstChild)
			if e.Children != nil && e.Value() == "" {
				e.Text = ""
			}
			return p.endTag(e, tag)
		case '!', '?':
			if err := p.markup(&text); err != nil {
				return err
			}
		default:
			child, err := p.element(e, depth+1, bindings)
			if err != nil {
				return err
			}
			p.children = append(p.children, child)
		}
	}
}

func (p *parser) characters(text *joiner, start int, dropBlank bool) error {
	run := p.source[start:p.at]
	if run == "" || dropBlank && spaceLength(run) == len(run) {
		return nil
	}
	if isPlain(run) {
		text.add(run)
		return nil
	}
	if i := strings.Index(run, "]]>"); i >= 0 {
		return p.fail(start+i, "]]> is not allowed in text; write ]]&gt;")
	}
	decoded, err := p.decode(start, p.at, inContent)
	text.add(decoded)
	return err
}

// markup reads a CDATA section, a comment or a processing instruction.
func (p *parser) markup(text *joiner) error {
	start := p.at
	if p.skip("<![CDATA[") {
		length := strings.Index(p.source[p.at:], "]]>")
		if length < 0 {
			return p.fail(start, "a CDATA section is not closed")
		}
		decoded, err := p.decode(p.at, p.at+length, inCDATA)
		text.add(decoded)
		p.at += length + 3
		return err
	}
	if skipped, err := p.skipMarkup(); skipped || err != nil {
		return err
	}
	return p.fail(start, "%.20q is not a comment or a CDATA section", p.source[start:])
}

func (p *parser) endTag(e *Element, tag string) error {
	e.ContentEnd = p.at
	p.at += 2
	named := p.skip(tag)
	p.skipSpace()
	if !named || !p.skipByte('>') {
		found, _, _ := strings.Cut(p.source[e.ContentEnd:], ">")
		return p.fail(e.ContentEnd, "expected </%s> for the element of line %d, found %.60s>", tag,
			lineOf(p.source, e.Start), found)
	}
	return nil
}
