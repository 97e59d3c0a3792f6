package ua

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/beevik/etree"
)

// State is who is affiliated to what: a user's groups or aliases by client, or a
// group's clients by user. Order does not count, nor does a key with no values.
type State map[string][]string

func (s State) String() string {
	var entries []string
	for _, key := range slices.Sorted(maps.Keys(s)) {
		if len(s[key]) > 0 {
			entries = append(entries, key+" = "+strings.Join(slices.Sorted(slices.Values(s[key])), " "))
		}
	}
	if entries == nil {
		return "nothing"
	}
	return strings.Join(entries, "; ")
}

// Equal reports whether the states are the same.
func (s State) Equal(other State) bool { return s.String() == other.String() }

// Presence is what the PIDF body of a NOTIFY says.
type Presence struct {
	Entity, PID string
	Tuples      []string // their IDs, in order
	State       State
	Facts       Facts
}

// ReadPresence reads a per-user or per-group document. It accepts only the
// service's own names, in the standard's order, and only affiliations that never expire.
// A group that waits for a partner has its status after it, in brackets.
func (s Service) ReadPresence(body string) (*Presence, error) {
	root, err := readRoot(body, pidfNS, "presence")
	if err != nil {
		return nil, err
	}
	p := &Presence{Entity: root.SelectAttrValue("entity", ""), State: State{}}
	for i, e := range root.ChildElements() {
		switch id := e.SelectAttrValue("id", ""); {
		case is(e, pidfNS, "tuple") && i == len(p.Tuples) && id != "" && !slices.Contains(p.Tuples, id):
			p.Tuples = append(p.Tuples, id)
			err = s.readTuple(p, id, e)
		case (is(e, s.namespace("PresInfo"), "p-id") || is(e, s.namespace("PresInfoFA"), "p-id-fa")) && p.PID == "":
			p.PID = e.Text()
		default:
			err = s.readGroupData(&p.Facts, e)
		}
		if err != nil {
			return nil, err
		}
	}
	return p, s.checkAdditionalData(root)
}

func (s Service) readTuple(p *Presence, id string, tuple *etree.Element) error {
	children := tuple.ChildElements()
	if len(children) != 1 || !is(children[0], pidfNS, "status") {
		return fmt.Errorf("a tuple must hold one <status>")
	}
	for _, e := range children[0].ChildElements() {
		read := s.readAffiliation
		if e.Tag == "functionalAlias" {
			read = s.readAlias
		}
		values, err := read(p, id, e)
		if err != nil {
			return err
		}
		p.State[id] = append(p.State[id], values...)
	}
	return nil
}

func (s Service) readAffiliation(p *Presence, _ string, e *etree.Element) ([]string, error) {
	group, client := e.SelectAttrValue("group", ""), e.SelectAttrValue("client", "")
	status := e.SelectAttrValue("status", "")
	switch {
	case !is(e, s.namespace("PresInfo"), "affiliation") || e.Space != string(s)+"PI10":
		return nil, misplaced(e)
	case (group == "") == (client == ""):
		return nil, fmt.Errorf("an affiliation must have either a group or a client")
	case group != "" && (status == "affiliating" || status == "deaffiliating"):
		return []string{group + "(" + status + ")"}, nil
	case group != "" && status != "affiliated":
		return nil, fmt.Errorf("the status of %s is not affiliated", group)
	}
	if a := e.SelectAttr("security-lowered"); a != nil && a.NamespaceURI() == extensionNS && a.Value == "true" {
		p.Facts.add(nameOf(group), "lowered")
	}
	return []string{group + client}, checkNeverExpires(e)
}

func checkNeverExpires(e *etree.Element) error {
	expires, err := time.Parse(time.RFC3339, e.SelectAttrValue("expires", ""))
	if err != nil || expires.Before(time.Now().AddDate(100, 0, 0)) {
		return fmt.Errorf("<%s> must expire %s s after its PUBLISH", e.Tag, Forever)
	}
	return nil
}

// CheckBody returns an error for a body that is not well-formed, or does not have the
// service's names for its media type.
func (s Service) CheckBody(p Part) (err error) {
	switch p.Type {
	case pidfType:
		_, err = s.ReadPresence(p.Body)
	case s.Type("info"):
		_, err = s.ReadInfo(p.Body)
	case s.Type("location-info"):
		_, err = readRoot(p.Body, s.namespace("LocationInfo"), "location-info")
	case s.Type("affiliation-command"):
		_, err = readRoot(p.Body, "urn:3gpp:ns:affiliationCommand:1.0", "command-list")
	case s.Type("regroup"):
		_, err = readRoot(p.Body, regroupNS, string(s)+"regroup")
	case ConferenceType:
		_, err = ReadConference(p.Body)
	case SDPType: // a Call reads it
	case "application/poc-settings+xml":
		_, err = readRoot(p.Body, "urn:oma:params:xml:ns:poc:poc-settings", "poc-settings")
	case "application/xcap-diff+xml":
		_, err = readRoot(p.Body, "urn:ietf:params:xml:ns:xcap-diff", "xcap-diff")
	default:
		err = fmt.Errorf("%s has no body of type %q", s, p.Type)
	}
	return err
}

func readRoot(body, space, local string) (*etree.Element, error) {
	doc := etree.NewDocument()
	if err := doc.ReadFromString(body); err != nil {
		return nil, err
	}
	if root := doc.Root(); root == nil || !is(root, space, local) {
		return nil, fmt.Errorf("the root is not <%s> of %s", local, space)
	}
	return doc.Root(), nil
}

func is(e *etree.Element, space, local string) bool {
	return e.Tag == local && e.NamespaceURI() == space
}

func misplaced(e *etree.Element) error {
	return fmt.Errorf("<%s> of %s does not belong in <%s> in this form", e.FullTag(), e.NamespaceURI(), e.Parent().Tag)
}
