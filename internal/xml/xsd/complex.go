package xsd

import (
	"slices"
	"strconv"

	"mcxd/internal/xml/xmltree"
)

func (c *compiler) element(n node) *element {
	if c.elements[n] == nil {
		if !isNCName(n.Get("name")) {
			c.fail(n, "it needs a name or a ref")
		}
		c.elements[n] = &element{name: n.declared(), abstract: n.has("abstract"), defaultValue: n.Get("default")}
		c.set.elements = append(c.set.elements, c.elements[n])
		c.untyped = append(c.untyped, n)
	}
	return c.elements[n]
}

func (c *compiler) typeElement(n node) {
	e := c.elements[n]
	switch inline := n.children(); {
	case n.has("type") && len(inline) == 0:
		e.typ = c.namedType(n, n.Get("type"))
	case n.has("type") || len(inline) != 1:
		c.fail(n, "%s needs exactly one type", e.name.Local)
	case inline[0].kind() == "simpleType":
		e.typ = &complexType{text: c.simpleType(inline[0])}
	default:
		e.typ = c.complexType(inline[0])
	}
}

func (c *compiler) namedType(n node, reference string) *complexType {
	if found, ok := c.named[symbol{"complexType", c.nameIn(n, reference)}]; ok {
		return c.complexType(found)
	}
	return &complexType{text: c.namedSimpleType(n, reference)}
}

func (c *compiler) complexType(n node) *complexType {
	if t := c.complex[n]; t != nil {
		return t
	}
	t := &complexType{}
	c.addContent(t, n)
	if t.model != nil && t.text != nil {
		c.fail(n, "it has both a value and elements")
	}
	if t.model != nil {
		var err error
		if t.start, t.maxChildren, err = automaton(t.model); err != nil {
			c.fail(n, "%v", err)
		}
	}
	c.complex[n] = t
	return t
}

// addContent adds to t what the children of n say.
func (c *compiler) addContent(t *complexType, n node) {
	if !c.enter(n) {
		return
	}
	defer delete(c.open, n)
	for _, child := range n.children() {
		switch child.kind() {
		case "simpleContent", "complexContent":
			c.addContent(t, child)
		case "extension":
			*t = *c.namedType(child, child.Get("base"))
			t.attributes = slices.Clone(t.attributes)
			c.addContent(t, child)
		case "attribute":
			t.attributes = append(t.attributes, c.attributeUse(child))
		case "attributeGroup":
			if group, ok := c.find(child, "attributeGroup", child.Get("ref")); ok {
				c.addContent(t, group)
			}
		case "anyAttribute":
			if t.anyAttribute != nil {
				c.fail(child, "a second attribute wildcard is not supported")
			}
			t.anyAttribute = c.wildcard(child)
		default:
			own := c.particle(child)
			if t.model != nil {
				own = &particle{min: 1, max: 1, parts: []*particle{t.model, own}}
			}
			t.model = own
		}
	}
}

func (c *compiler) attributeUse(n node) *attribute {
	use := &attribute{name: xmltree.Name{Local: n.Get("name")}, required: n.Get("use") == "required"}
	if !n.has("ref") {
		use.typ = c.attributeType(n)
	} else if global, ok := c.find(n, "attribute", n.Get("ref")); ok {
		use.name, use.typ = global.declared(), c.attributeType(global)
	}
	return use
}

func (c *compiler) attributeType(n node) *simpleType {
	if inline := n.children(); len(inline) > 0 {
		return c.simpleType(inline[0])
	}
	if n.has("type") {
		return c.namedSimpleType(n, n.Get("type"))
	}
	return c.set.builtins["string"]
}

func (c *compiler) wildcard(n node) *wildcard {
	if !n.has("processContents") {
		c.fail(n, `only processContents="lax" is supported`)
	}
	return &wildcard{other: n.Get("namespace") == "##other", target: n.file.target}
}

func (c *compiler) particle(n node) *particle {
	p := &particle{min: c.occurs(n, "minOccurs"), max: c.occurs(n, "maxOccurs"), choice: n.kind() == "choice"}
	if p.min > p.max || p.min == unbounded {
		c.fail(n, "minOccurs is too large")
	}
	switch n.kind() {
	case "any":
		p.wildcard = c.wildcard(n)
	case "element":
		if !n.has("ref") {
			p.element = c.element(n)
		} else if global, ok := c.find(n, "element", n.Get("ref")); ok {
			p.element = c.element(global)
		}
	case "group":
		if group, ok := c.find(n, "group", n.Get("ref")); ok {
			p.parts = c.group(group)
		}
	default:
		p.parts = c.group(n)
	}
	return p
}

func (c *compiler) group(n node) []*particle {
	if !c.enter(n) {
		return nil
	}
	defer delete(c.open, n)
	var parts []*particle
	for _, child := range n.children() {
		parts = append(parts, c.particle(child))
	}
	return parts
}

func (c *compiler) occurs(n node, attribute string) int {
	switch {
	case !n.has(attribute):
		return 1
	case n.Get(attribute) == "unbounded":
		return unbounded
	}
	return c.count(n, attribute)
}

func (c *compiler) count(n node, attribute string) int {
	count, err := strconv.ParseUint(n.Get(attribute), 10, 30)
	if err != nil {
		c.fail(n, "%s=%q is not a count", attribute, n.Get(attribute))
	}
	return int(count)
}
