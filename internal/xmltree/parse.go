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

// Parse reads a document. The error is an *Error.
func Parse(source string) (*Document, error) { return ParseFragment(source, nil) }

// ParseFragment reads one element as if it stood inside parent, whose namespace
// bindings it inherits. The root's Parent is that element, which is not changed.
func ParseFragment(source string, parent *Element) (*Document, error) {
	p := parser{source: source}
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

	// Nodes are cut from blocks, which saves most allocations.
	elements []Element
	attrs    []Attr
	// Scratch space: the attributes of the open tag, and the children of all open elements.
	tagAttrs []Attr
	children []*Element
}

func (p *parser) fail(offset int, format string, args ...any) error {
	return &Error{Line: lineOf(p.source, offset), Reason: fmt.Sprintf(format, args...)}
}

func (p *parser) skip(text string) bool {
	if !strings.HasPrefix(p.source[p.at:], text) {
		return false
	}
	p.at += len(text)
	return true
}

func (p *parser) skipSpace() bool {
	start := p.at
	for p.at < len(p.source) && isSpace(p.source[p.at]) {
		p.at++
	}
	return p.at > start
}

func (p *parser) ncName() string {
	start := p.at
	p.at += NCNameLength(p.source[start:])
	return p.source[start:p.at]
}

func (p *parser) qName() (prefix, local string, err error) {
	start := p.at
	if local = p.ncName(); local != "" && p.skip(":") {
		prefix, local = local, p.ncName()
	}
	if local == "" {
		return "", "", p.fail(start, "expected a name, found %.20q", p.source[start:])
	}
	return prefix, local, nil
}

// blockSize guesses how many more nodes the source holds.
func (p *parser) blockSize() int { return min(2+(len(p.source)-p.at)/80, 256) }

func (p *parser) element(parent *Element, depth, bindings int) (*Element, error) {
	if depth > MaxDepth {
		return nil, p.fail(p.at, "elements are nested more than %d deep", MaxDepth)
	}
	if len(p.elements) == 0 {
		p.elements = make([]Element, p.blockSize())
	}
	e := &p.elements[0]
	p.elements = p.elements[1:]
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
	p.tagAttrs = p.tagAttrs[:0]
	for {
		spaced := p.skipSpace()
		if empty = p.skip("/>"); empty || p.skip(">") {
			break
		}
		if !spaced || p.at == len(p.source) {
			return false, p.fail(p.at, "in <%s>: expected a space or the end of the tag, found %.20q", tag, p.source[p.at:])
		}
		if len(p.tagAttrs)+len(e.Bindings) == MaxAttributes {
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
	if n := len(p.tagAttrs); n > 0 {
		if len(p.attrs) < n {
			p.attrs = make([]Attr, max(n, p.blockSize()))
		}
		e.Attrs, p.attrs = p.attrs[:n:n], p.attrs[n:]
		copy(e.Attrs, p.tagAttrs)
	}
	return empty, nil
}

func (p *parser) attribute(tag string) (attr Attr, err error) {
	attr.Start = p.at
	if attr.Prefix, attr.Name.Local, err = p.qName(); err != nil {
		return attr, err
	}
	p.skipSpace()
	equals := p.skip("=")
	p.skipSpace()
	if !equals || !p.skip(`"`) && !p.skip("'") {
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

func (p *parser) attrValue(start, end int) (string, error) {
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
	}
	for _, b := range e.Bindings {
		if b.Prefix == prefix {
			return p.fail(attr.Start, "<%s> declares the prefix %q twice", e.Name.Local, prefix)
		}
	}
	e.Bindings = append(e.Bindings, Binding{prefix, attr.Value})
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
			if e.Attrs[j].Name == attr.Name {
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
			e.Children = append(e.Children, p.children[firstChild:]...)
			p.children = p.children[:firstChild]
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
	run, blank := p.source[start:p.at], 0
	for blank < len(run) && isSpace(run[blank]) {
		blank++
	}
	if blank == len(run) && (dropBlank || run == "") {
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
	if !named || !p.skip(">") {
		found, _, _ := strings.Cut(p.source[e.ContentEnd:], ">")
		return p.fail(e.ContentEnd, "expected </%s> for the element of line %d, found %.60s>", tag, lineOf(p.source, e.Start), found)
	}
	return nil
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
