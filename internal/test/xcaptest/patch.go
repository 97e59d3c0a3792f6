package xcaptest

import (
	"encoding/xml"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const diffNamespace = "urn:ietf:params:xml:ns:xcap-diff"

// Reports returns the <document>, <element> and <attribute> reports of an xcap-diff document. An empty text has none.
func Reports(t testing.TB, diff string) []*DOM {
	t.Helper()
	if diff == "" {
		return nil
	}
	root := Parse(t, diff).Elements()[0]
	if root.Name != (xml.Name{Space: diffNamespace, Local: "xcap-diff"}) {
		t.Fatalf("not an xcap-diff document:\n%s", diff)
	}
	return root.Elements()
}

// Patch applies the RFC 5261 operations of a <document> report. It supports only selectors made of node tests,
// positions and a final attribute.
func (n *DOM) Patch(t testing.TB, report *DOM) {
	t.Helper()
	if len(report.Elements()) == 0 {
		t.Fatalf("the report has no patch: %v", report)
	}
	for _, op := range report.Elements() {
		if op.Name.Local == "body-not-changed" {
			continue
		}
		if err := n.apply(op); err != nil {
			t.Fatalf("%v: %v", op, err)
		}
	}
}

func (n *DOM) apply(op *DOM) error {
	path, attr, isAttr := strings.Cut(op.Attr("sel"), "/@")
	target, err := n.locate(path)
	if err != nil {
		return err
	}
	if op.Name.Space != diffNamespace {
		return fmt.Errorf("the operation is in the namespace %q", op.Name.Space)
	}
	if added, adds := strings.CutPrefix(op.Attr("type"), "@"); adds || isAttr {
		return target.patchAttribute(op, attr+added)
	}
	parent, place := target.parent, slices.Index(target.parent.children, target)
	switch op.Name.Local + " " + op.Attr("pos") + op.Attr("ws") {
	case "add ":
		target.insert(len(target.children), op.children...)
	case "add prepend":
		target.insert(0, op.children...)
	case "add after":
		parent.insert(place+1, op.children...)
	case "replace ":
		if len(op.children) != 1 || op.children[0].test != target.test {
			return fmt.Errorf("a %s node must be replaced by one of its kind", target.test)
		}
		parent.children[place] = op.children[0]
		parent.insert(0)
	case "remove before":
		if place == 0 || parent.children[place-1].test != "text()" ||
			strings.TrimSpace(parent.children[place-1].data) != "" {
			return fmt.Errorf("no white space stands before %s", path)
		}
		parent.children = slices.Delete(parent.children, place-1, place+1)
		parent.insert(0)
	case "remove ":
		parent.children = slices.Delete(parent.children, place, place+1)
		parent.insert(0)
	default:
		return fmt.Errorf("unknown operation %s", op.Name.Local)
	}
	return nil
}

func (n *DOM) locate(path string) (*DOM, error) {
	for step := range strings.SplitSeq(path, "/") {
		test, predicate, _ := strings.Cut(step, "[")
		found := n.passing(test)
		if position, err := strconv.Atoi(strings.TrimSuffix(predicate, "]")); err == nil {
			found = found[min(position-1, len(found)):min(position, len(found))]
		}
		if len(found) != 1 {
			return nil, fmt.Errorf("the step %s selects %d nodes", step, len(found))
		}
		n = found[0]
	}
	return n, nil
}

func (n *DOM) patchAttribute(op *DOM, qName string) error {
	name := xml.Name{Local: qName}
	if prefix, local, ok := strings.Cut(qName, ":"); ok {
		if name = (xml.Name{Space: op.bindings[prefix], Local: local}); prefix == "xml" {
			name.Space = "http://www.w3.org/XML/1998/namespace"
		}
	}
	if _, exists := n.attrs[name]; exists == (op.Name.Local == "add") {
		return fmt.Errorf("cannot %s the attribute %v", op.Name.Local, name)
	}
	if n.attrs[name] = op.Text(); op.Name.Local == "remove" {
		delete(n.attrs, name)
	}
	return nil
}
