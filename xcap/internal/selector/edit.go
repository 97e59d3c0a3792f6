package selector

import (
	"errors"
	"fmt"
	"strings"

	"mcxd/internal/xml/xmltree"
)

// FailureKind is the name of an xcap-error element (RFC 4825 11), or NoNode.
type FailureKind string

// The ways in which an operation on a node fails.
const (
	NoNode         FailureKind = ""
	NoParent       FailureKind = "no-parent"
	CannotInsert   FailureKind = "cannot-insert"
	CannotDelete   FailureKind = "cannot-delete"
	NotXMLFrag     FailureKind = "not-xml-frag"
	NotXMLAttValue FailureKind = "not-xml-att-value"
	NotUTF8        FailureKind = "not-utf-8"
)

// Failure is the error of every operation on a node.
type Failure struct {
	Kind   FailureKind
	Reason string
	// Ancestor, for NoParent, selects the closest element that exists. It is
	// empty if that is the document.
	Ancestor string
}

func (f *Failure) Error() string { return f.Reason }

// badBody reports a wrong encoding as NotUTF8, and any other error in a body as kind.
func badBody(kind FailureKind, err error) *Failure {
	if syntax, ok := errors.AsType[*xmltree.Error](err); ok && syntax.Encoding != "" {
		kind = NotUTF8
	}
	return &Failure{Kind: kind, Reason: err.Error()}
}

// splice replaces source[start:end].
type splice struct {
	start, end int
	text       string
}

func (c splice) apply(doc *xmltree.Document, refusal FailureKind) (*xmltree.Document, error) {
	result, err := xmltree.Parse(doc.Source[:c.start] + c.text + doc.Source[c.end:])
	if err != nil {
		return nil, &Failure{Kind: refusal, Reason: "the resulting document would be refused: " + err.Error()}
	}
	return result, nil
}

// Put creates or replaces the selected element or attribute (RFC 4825 8.2).
func (s *Selector) Put(doc *xmltree.Document, body string) (result *xmltree.Document, created bool, err error) {
	last, taken, ambiguous := s.walk(doc)
	parentSteps := len(s.steps)
	if s.Kind == Element {
		parentSteps--
	}
	switch {
	case taken < parentSteps:
		return nil, false, &Failure{Kind: NoParent, Reason: s.explainNoMatch(taken, ambiguous), Ancestor: s.prefix(taken)}
	case s.Kind == Attribute:
		return s.putAttribute(doc, last, body)
	case taken == len(s.steps):
		result, err = s.putElement(doc, last.Parent, last, body)
		return result, false, err
	case ambiguous:
		return nil, false, &Failure{Kind: CannotInsert, Reason: s.explainNoMatch(taken, ambiguous)}
	case last == nil:
		return nil, false, &Failure{
			Kind: CannotInsert, Reason: s.text + " is not the root element, and a document has only one",
		}
	}
	result, err = s.putElement(doc, last, nil, body)
	return result, true, err
}

func (s *Selector) putElement(
	doc *xmltree.Document, parent, old *xmltree.Element, body string,
) (*xmltree.Document, error) {
	fragment, err := xmltree.ParseFragment(body, parent)
	if err != nil {
		return nil, badBody(NotXMLFrag, err)
	}
	text := body[fragment.Root.Start:fragment.Root.End]
	var (
		change splice
		start  int // of the new element in the result
	)
	switch {
	case old != nil:
		change, start = splice{old.Start, old.End, text}, old.Start
	case parent.ContentEnd == parent.End && s.steps[len(s.steps)-1].position <= 1:
		start = parent.End - len("/")
		change = splice{parent.End - len("/>"), parent.End, ">" + text + "</" + parent.Tag() + ">"}
	default:
		if start, err = s.steps[len(s.steps)-1].insertionPoint(parent); err != nil {
			return nil, err
		}
		change = splice{start, start, text}
	}
	result, err := change.apply(doc, CannotInsert)
	if err != nil {
		return nil, err
	}
	if e, _, err := s.Find(result); err != nil || e.Start != start {
		name := fragment.Root.Name
		return nil, &Failure{Kind: CannotInsert, Reason: fmt.Sprintf(
			"%s would not select the <%s> of namespace %q that was sent; "+
				"make its name, namespace and attributes fit the selector",
			s.text, name.Local, name.Space)}
	}
	return result, nil
}

// insertionPoint applies RFC 4825 8.2.3: the very end for the first of a name,
// else "earliest last" without a position and "earliest nth" with one.
func (s *step) insertionPoint(parent *xmltree.Element) (int, error) {
	var sameName []*xmltree.Element
	for _, e := range parent.Children {
		if s.names(e) {
			sameName = append(sameName, e)
		}
	}
	switch {
	case s.position == 0 || s.position > len(sameName)+1:
		return 0, &Failure{Kind: CannotInsert, Reason: fmt.Sprintf(
			"<%s> has %d such elements, so the position must be in 1..%d", parent.Name.Local, len(sameName), len(sameName)+1)}
	case len(sameName) == 0 || s.position == noPosition && s.name.Local == "":
		return parent.ContentEnd, nil
	case s.position == noPosition:
		return sameName[len(sameName)-1].End, nil
	case s.position == 1:
		return sameName[0].Start, nil
	}
	return sameName[s.position-2].End, nil
}

func (s *Selector) putAttribute(
	doc *xmltree.Document, e *xmltree.Element, body string,
) (*xmltree.Document, bool, error) {
	quoted, err := attValue(body)
	if err != nil {
		return nil, false, badBody(NotXMLAttValue, err)
	}
	var change splice
	old := e.Attr(s.attr)
	if old != nil {
		change = splice{old.ValueStart - 1, old.End, quoted}
	} else {
		end := len(strings.TrimRight(doc.Source[:e.ContentStart-len(">")], "/ \t\r\n"))
		change = splice{end, end, s.newAttributeName(e) + "=" + quoted}
	}
	result, err := change.apply(doc, CannotInsert)
	if err != nil {
		return nil, false, err
	}
	if now, _, err := s.Find(result); err != nil || now.Start != e.Start {
		return nil, false, &Failure{Kind: CannotInsert, Reason: s.text + " would not select the value that was sent"}
	}
	return result, old == nil, nil
}

// attValue returns a body as an AttValue. RFC 4825 7.7 includes the quotes, but
// many clients leave them out.
func attValue(body string) (string, error) {
	body = strings.TrimPrefix(body, "\uFEFF")
	raw, quote := strings.TrimRight(body, "\r\n"), `"`
	trimmed := strings.Trim(body, " \t\r\n")
	if len(trimmed) > 1 && strings.ContainsAny(trimmed[:1], `"'`) && strings.HasSuffix(trimmed, trimmed[:1]) {
		raw, quote = trimmed[1:len(trimmed)-1], trimmed[:1]
	}
	if _, err := xmltree.ParseAttrValue(raw); err != nil {
		return "", err
	}
	if strings.Contains(raw, quote) {
		return "", fmt.Errorf("the value has a stray %s; write it as %s", quote, xmltree.Escape(quote))
	}
	return quote + raw + quote, nil
}

// newAttributeName writes the attribute's name with a prefix that is in scope
// at e, or else with the declaration of one that hides no other.
func (s *Selector) newAttributeName(e *xmltree.Element) string {
	if s.attr.Space == "" || s.attr.Space == xmltree.XMLNamespace {
		return " " + QName(s.attrPrefix, s.attr.Local)
	}
	for scope := e; scope != nil; scope = scope.Parent {
		for _, b := range scope.Bindings {
			if space, _ := e.Resolve(b.Prefix); b.Prefix != "" && space == s.attr.Space {
				return " " + QName(b.Prefix, s.attr.Local)
			}
		}
	}
	for prefix := s.attrPrefix; ; prefix += "_" {
		if _, taken := e.Resolve(prefix); !taken {
			return Declaration(xmltree.Binding{Prefix: prefix, Space: s.attr.Space}) + " " + QName(prefix, s.attr.Local)
		}
	}
}

// Delete removes the selected element or attribute (RFC 4825 8.4). The white
// space round an element stays.
func (s *Selector) Delete(doc *xmltree.Document) (*xmltree.Document, error) {
	e, attr, err := s.Find(doc)
	if err != nil {
		return nil, err
	}
	change := splice{start: e.Start, end: e.End}
	if attr != nil {
		change = splice{start: len(strings.TrimRight(doc.Source[:attr.Start], " \t\r\n")), end: attr.End}
	} else if e == doc.Root {
		return nil, &Failure{Kind: CannotDelete, Reason: "a document needs its root element; delete the document instead"}
	}
	result, err := change.apply(doc, CannotDelete)
	if err != nil {
		return nil, err
	}
	if s.Selects(result) {
		return nil, &Failure{
			Kind: CannotDelete, Reason: s.text + " would then select another element; select it by an attribute",
		}
	}
	return result, nil
}
