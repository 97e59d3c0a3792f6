// Package selector reads XCAP node selectors (RFC 4825 6.3 and 6.4), finds the
// node that one selects, and edits a document there.
//
// An edit splices the source at the offsets of the node, so every other byte
// stays as it was. The result is parsed again, and the selector is evaluated on
// it to see that the operation was idempotent.
package selector

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// Kind says what a selector selects.
type Kind uint8

// The kinds of node.
const (
	Element Kind = iota
	Attribute
	Namespaces
)

// ErrExtension marks a step that is XPath but not XCAP. RFC 4825 8 answers it
// with 404, where any other fault of a selector gets 400.
var ErrExtension = errors.New("XCAP has only names, positions and attribute tests")

// Selector is a parsed node selector.
type Selector struct {
	Kind Kind

	text       string
	steps      []step
	attr       xmltree.Name
	attrPrefix string
}

const noPosition = -1

type step struct {
	name     xmltree.Name // zero for *
	position int
	attr     xmltree.Name // zero without an attribute test
	value    string
	end      int // in Selector.text
}

// Parse reads a selector and the query that binds its prefixes, both with their
// percent-escapes already decoded. Element names without a prefix are in
// defaultSpace.
func Parse(text, query, defaultSpace string) (*Selector, error) {
	bindings, err := parseQuery(query)
	if err != nil {
		return nil, err
	}
	p := parser{rest: text, bindings: bindings}
	s := &Selector{text: text, steps: make([]step, 0, 4)}
	for {
		if len(s.steps) > 0 {
			if done, err := p.terminal(s); done || err != nil {
				return s, err
			}
		}
		next, err := p.step(defaultSpace)
		if err != nil {
			return nil, err
		}
		next.end = len(text) - len(p.rest)
		s.steps = append(s.steps, next)
		if p.rest == "" {
			return s, nil
		}
		if !p.skip("/") {
			return nil, p.expected("/ or the end")
		}
	}
}

type parser struct {
	rest     string
	bindings []xmltree.Binding
}

func (p *parser) skip(text string) (found bool) {
	p.rest, found = strings.CutPrefix(p.rest, text)
	return found
}

func (p *parser) expected(what string) error {
	if p.rest == "" {
		return fmt.Errorf("expected %s at its end", what)
	}
	return fmt.Errorf("expected %s at %.40q", what, p.rest)
}

func (p *parser) terminal(s *Selector) (found bool, err error) {
	switch {
	case p.skip("namespace::*"):
		s.Kind = Namespaces
	case p.skip("@"):
		s.Kind = Attribute
		if s.attr, s.attrPrefix, err = p.name(""); err != nil {
			return true, err
		}
	default:
		return false, nil
	}
	if p.rest != "" {
		return true, p.expected("the end")
	}
	return true, nil
}

func (p *parser) step(defaultSpace string) (s step, err error) {
	s.position = noPosition
	if err := p.refuseXPath(); err != nil {
		return s, err
	}
	if !p.skip("*") {
		if s.name, _, err = p.name(defaultSpace); err != nil {
			return s, err
		}
	}
	if !strings.HasPrefix(p.rest, "[@") && p.skip("[") {
		if s.position, err = p.position(); err != nil {
			return s, err
		}
	}
	if p.skip("[@") {
		s.attr, s.value, err = p.attributeTest()
	}
	if further := *p; err == nil && further.skip("[") {
		err = further.refuseXPath()
	}
	return s, err
}

// refuseXPath fails at a function or an axis, in a step or in a predicate.
func (p *parser) refuseXPath() error {
	n := xmltree.NCNameLength(p.rest)
	if n > 0 && (strings.HasPrefix(p.rest[n:], "(") || strings.HasPrefix(p.rest[n:], "::")) {
		return fmt.Errorf("%.40q is a function or an axis, and %w", p.rest, ErrExtension)
	}
	return nil
}

func (p *parser) position() (int, error) {
	if err := p.refuseXPath(); err != nil {
		return 0, err
	}
	after := strings.TrimLeft(p.rest, "0123456789")
	digits := p.rest[:len(p.rest)-len(after)]
	if digits == "" {
		return 0, p.expected(`a position or @name="value"`)
	}
	if p.rest = after; !p.skip("]") {
		return 0, p.expected("]")
	}
	if position, err := strconv.Atoi(digits); err == nil {
		return position, nil
	}
	return math.MaxInt, nil // too large for any document
}

func (p *parser) attributeTest() (name xmltree.Name, value string, err error) {
	if name, _, err = p.name(""); err != nil {
		return name, "", err
	}
	if !p.skip("=") {
		return name, "", p.expected("=")
	}
	if err := p.refuseXPath(); err != nil {
		return name, "", err
	}
	quote := `"`
	if !p.skip(quote) {
		if quote = "'"; !p.skip(quote) {
			return name, "", p.expected("a value in quotes")
		}
	}
	raw, after, closed := strings.Cut(p.rest, quote)
	if !closed {
		return name, "", fmt.Errorf("the value %.40q has no closing quote", raw)
	}
	if value, err = xmltree.ParseAttrValue(raw); err != nil {
		return name, "", fmt.Errorf("the value %.40q is not an XML attribute value: %w", raw, err)
	}
	if p.rest = after; !p.skip("]") {
		return name, "", p.expected("]")
	}
	return name, value, nil
}

func (p *parser) ncName() string {
	n := xmltree.NCNameLength(p.rest)
	name := p.rest[:n]
	p.rest = p.rest[n:]
	return name
}

func (p *parser) name(defaultSpace string) (name xmltree.Name, prefix string, err error) {
	name = xmltree.Name{Space: defaultSpace, Local: p.ncName()}
	if name.Local != "" && p.skip(":") {
		prefix, name.Local = name.Local, p.ncName()
	}
	if name.Local == "" {
		return name, "", p.expected("a name")
	}
	if prefix != "" {
		name.Space, err = p.resolve(prefix)
	}
	return name, prefix, err
}

// resolve lets the last binding of a prefix win, as the xmlns() scheme does.
func (p *parser) resolve(prefix string) (string, error) {
	if prefix == "xml" {
		return xmltree.XMLNamespace, nil
	}
	for i := len(p.bindings) - 1; i >= 0; i-- {
		if p.bindings[i].Prefix == prefix {
			return p.bindings[i].Space, nil
		}
	}
	return "", fmt.Errorf("the prefix %.40s is not bound; add ?xmlns(%.40[1]s=NAMESPACE) to the URI", prefix)
}

// parseQuery reads XPointer parts, and ignores those of other schemes than
// xmlns() (RFC 4825 6.4).
func parseQuery(query string) ([]xmltree.Binding, error) {
	var bindings []xmltree.Binding
	for {
		if query = strings.TrimSpace(query); query == "" {
			return bindings, nil
		}
		scheme, rest, _ := strings.Cut(query, "(")
		data, rest, closed := schemeData(rest)
		if !closed {
			return nil, fmt.Errorf("the query %.40q is not a series of xmlns(PREFIX=NAMESPACE)", query)
		}
		if query = rest; scheme != "xmlns" {
			continue
		}
		prefix, space, _ := strings.Cut(data, "=")
		prefix, space = strings.TrimSpace(prefix), strings.TrimSpace(space)
		if prefix == "" || xmltree.NCNameLength(prefix) != len(prefix) || space == "" {
			return nil, fmt.Errorf("xmlns(%.40s) in the query is not xmlns(PREFIX=NAMESPACE)", data)
		}
		bindings = append(bindings, xmltree.Binding{Prefix: prefix, Space: space})
	}
}

// schemeData reads up to the closing bracket. Brackets inside are balanced or
// escaped with ^.
func schemeData(text string) (data, rest string, closed bool) {
	var out []byte
	for i, depth := 0, 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '^' && i+1 < len(text):
			i++
		case c == '(':
			depth++
		case c == ')' && depth == 0:
			return string(out), text[i+1:], true
		case c == ')':
			depth--
		}
		out = append(out, text[i])
	}
	return "", "", false
}
