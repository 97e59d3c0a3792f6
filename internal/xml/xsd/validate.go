package xsd

import (
	"fmt"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// Validate returns the first fault of a document, or nil. The root may be any
// global element.
func (s *Set) Validate(doc *xmltree.Document) *Finding {
	v := validator{set: s, doc: doc}
	root := s.global(doc.Root.Name)
	if root == nil {
		return v.fault(doc.Root, doc.Root.Start, "no schema has this root in %s%s",
			describeNamespace(doc.Root.Name.Space), suggestion(doc.Root.Name, s.globalNames()))
	}
	return v.declared(doc.Root, root)
}

type validator struct {
	set *Set
	doc *xmltree.Document
	ids map[string]int // the offset of each xs:ID so far
}

func (v *validator) fault(e *xmltree.Element, offset int, format string, args ...any) *Finding {
	return &Finding{v.doc.Line(offset), tag(e) + ": " + fmt.Sprintf(format, args...)}
}

func (v *validator) declared(e *xmltree.Element, decl *element) *Finding {
	if decl.abstract {
		return v.fault(e, e.Start, "this element is abstract, and cannot be used itself")
	}
	t := decl.typ
	valueType, fault := v.instanceType(e, t)
	if fault == nil {
		fault = v.attributes(e, t)
	}
	switch {
	case fault != nil:
		return fault
	case valueType != nil:
		return v.simpleContent(e, valueType, decl.defaultValue)
	case t.start != nil:
		return v.children(e, t)
	case len(e.Children) > 0 || e.Text != "":
		return v.fault(e, e.Start, "it must be empty, without even white space")
	}
	return nil
}

// lax validates what a wildcard admitted, as far as it is declared.
func (v *validator) lax(e *xmltree.Element) *Finding {
	if decl := v.set.global(e.Name); decl != nil {
		return v.declared(e, decl)
	}
	valueType, fault := v.instanceType(e, nil)
	if fault != nil {
		return fault
	}
	if valueType != nil {
		if fault := v.attributes(e, &complexType{}); fault != nil {
			return fault
		}
		return v.simpleContent(e, valueType, "")
	}
	if fault := v.attributes(e, &complexType{anyAttribute: &wildcard{}}); fault != nil {
		return fault
	}
	for _, child := range e.Children {
		if fault := v.lax(child); fault != nil {
			return fault
		}
	}
	return nil
}

// instanceType applies xsi:nil and xsi:type to the declared type, if there is
// one, and returns the type of the element's value, if it has one.
//
// A set may describe a namespace under type names of its own, so an xsi:type in
// such a namespace cannot be looked up and leaves the declared type in force.
func (v *validator) instanceType(e *xmltree.Element, declared *complexType) (valueType *simpleType, fault *Finding) {
	if declared != nil {
		valueType = declared.text
	}
	for i := range e.Attrs {
		switch a := &e.Attrs[i]; {
		case a.Name.Space != instanceNamespace:
		case a.Name.Local == "nil" && declared != nil:
			return nil, v.fault(e, a.Start, "xsi:nil is not allowed; leave the element out instead")
		case a.Name.Local == "type":
			name, ok := resolveQName(e, collapse(a.Value))
			if ok && v.set.namespaces[name.Space] {
				continue
			}
			builtin := v.set.builtins[name.Local]
			if !ok || name.Space != schemaNamespace || builtin == nil {
				return nil, v.fault(e, a.Start, "xsi:type %.60q is not a known type", a.Value)
			}
			if declared != nil && (!builtin.derivesFrom(valueType) || declared.attributes != nil) {
				return nil, v.fault(e, a.Start, "xsi:type %.60q is not derived from the element's type", a.Value)
			}
			valueType = builtin
		}
	}
	return valueType, nil
}

func isInstanceAttribute(name xmltree.Name) bool {
	return name.Space == instanceNamespace &&
		(name.Local == "type" || name.Local == "nil" || name.Local == "schemaLocation" ||
			name.Local == "noNamespaceSchemaLocation")
}

func (t *complexType) attribute(name xmltree.Name) *attribute {
	for _, a := range t.attributes {
		if a.name == name {
			return a
		}
	}
	return nil
}

func (v *validator) attributes(e *xmltree.Element, t *complexType) *Finding {
	for _, decl := range t.attributes {
		if decl.required && e.Attr(decl.name) == nil {
			return v.fault(e, e.Start, "attribute %s is required", describeAttribute(decl.name))
		}
	}
	for i := range e.Attrs {
		a := &e.Attrs[i]
		decl := t.attribute(a.Name)
		if decl == nil {
			if !t.anyAttribute.admits(a.Name.Space) && !isInstanceAttribute(a.Name) {
				return v.fault(e, a.Start, "attribute %s is not allowed%s", qualifiedName(a.Prefix, a.Name.Local),
					allowedAttributes(t))
			}
			if decl = v.set.attributes[a.Name]; decl == nil {
				continue
			}
		}
		if problem := v.value(a.Value, decl.typ, a.Start); problem != "" {
			return v.fault(e, a.Start, "attribute %s: %s", qualifiedName(a.Prefix, a.Name.Local), problem)
		}
	}
	return nil
}

func (v *validator) simpleContent(e *xmltree.Element, t *simpleType, defaultValue string) *Finding {
	if len(e.Children) > 0 {
		return v.fault(e, e.Children[0].Start, "expected %s, found the element %s", t.expected, tag(e.Children[0]))
	}
	text := e.Text
	if text == "" {
		text = defaultValue
	}
	if problem := v.value(text, t, e.Start); problem != "" {
		return v.fault(e, e.Start, "%s", problem)
	}
	return nil
}

// value returns a description of what is wrong with a value, or "".
func (v *validator) value(text string, t *simpleType, offset int) string {
	value := t.normalise(text)
	if failedType := t.failedType(value); failedType != nil {
		return fmt.Sprintf("expected %s, found %.60q", failedType.expected, value)
	}
	if t.unique {
		if first, taken := v.ids[value]; taken {
			return fmt.Sprintf("%.60q must be unique, but line %d has it too", value, v.doc.Line(first))
		}
		if v.ids == nil {
			v.ids = map[string]int{}
		}
		v.ids[value] = offset
	}
	return ""
}

func (v *validator) children(e *xmltree.Element, t *complexType) *Finding {
	if e.Text != "" && strings.TrimFunc(e.Text, isSpace) != "" {
		return v.fault(e, e.Start, "expected only elements inside, found the text %.60q", e.Value())
	}
	if t.maxChildren > 0 && len(e.Children) > t.maxChildren {
		return v.fault(e, e.Start, "expected at most %d elements inside, found %d", t.maxChildren, len(e.Children))
	}
	at := t.start
	for _, child := range e.Children {
		next := at.step(child.Name)
		var fault *Finding
		switch {
		case next == nil:
			fault = v.fault(child, child.Start, "not allowed here; expected %s", expectation(at, e, child))
		case next.element != nil:
			fault = v.declared(child, next.element)
		default:
			fault = v.lax(child)
		}
		if fault != nil {
			return fault
		}
		at = next
	}
	if !at.final {
		return v.fault(e, e.ContentEnd, "it ends too early; expected %s", expectation(at, e, nil))
	}
	return nil
}
