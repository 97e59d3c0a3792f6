package document

import (
	"mcxd/internal/mc/policy"
	"mcxd/internal/xml/xmltree"
)

// ConstituentOperation is a GMOP request from the GMS that forms a temporary group to
// the GMS of a constituent.
type ConstituentOperation string

// The operations of TS 24.481 6.3.14.3.
const (
	RegroupCheck        ConstituentOperation = "group-regroup-check"
	RegroupNotification ConstituentOperation = "group-regroup-notification"
)

// Request builds the operation's body.
func (op ConstituentOperation) Request(mark policy.RegroupMark) string {
	root := newRoot(GMOPNS, "document")
	root.child("request").child(string(op)).AddChild(regroupedElement(mark).Element)
	return root.document()
}

// ReadRegrouped reads the on-network-regrouped of a schema-valid check or notification.
func ReadRegrouped(body *xmltree.Document, operation *xmltree.Element) (policy.RegroupMark, error) {
	r := groupReader{reader: reader{doc: body, subject: "regroup"}, group: &policy.Group{}}
	r.regroups(operation)
	marks := r.group.Regrouped
	switch {
	case r.refusal != nil:
	case len(marks) != 1:
		r.refuse(operation, "", "<%s> needs one <on-network-regrouped>", operation.Name.Local)
	case len(marks[0].Constituents) > MaxConstituents:
		r.refuse(operation, "", "a regroup takes at most %d groups, not %d", MaxConstituents, len(marks[0].Constituents))
	default:
		return marks[0], nil
	}
	return policy.RegroupMark{}, r.refusal
}

// MemberlessRequest builds the request for a group without its members (TS 24.481 6.3.16).
func MemberlessRequest() string {
	root := newRoot(GMOPNS, "document")
	root.child("request").child("get-excluding-memberlist")
	return root.document()
}
