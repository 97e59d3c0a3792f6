package sipbody

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"mcxd/internal/lib/unsupported"
	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// PresenceType is the media type of affiliation documents (TS 24.379 9.3.1).
const PresenceType = "application/pidf+xml"

const (
	pidfNS      = "urn:ietf:params:xml:ns:pidf"
	extensionNS = "urn:mcxd:ns:ext:1.0"
	// maxPID bounds the p-id, which is stored. MCOP's holds a whole URI.
	maxPID = 2 * ident.MaxLength
)

// Publication is the per-user document of a PUBLISH.
type Publication struct {
	// Aliases says that it is about functional aliases, and not affiliations.
	Aliases bool
	Entity  ident.User // empty if it is not a SIP or TEL URI
	Tuples  []Tuple
	PID     string
}

// Tuple is the groups or the aliases that one client wants.
type Tuple struct {
	Client ident.Client
	Groups []ident.Group
	// Malformed says what is wrong with each group ID that is not in Groups.
	Malformed []error
	Aliases   []ident.URI
	TakeOver  bool
}

// ReadPublication reads the PIDF of a PUBLISH. It does not apply
// the PIDF schema, under which no client ID is a valid tuple ID.
func ReadPublication(svc service.ID, body string) (*Publication, error) {
	doc, err := parseWith(xmltree.Borrow, body, "PIDF", "presence", pidfNS)
	if err != nil {
		return nil, err
	}
	defer doc.Release()
	root := doc.Root
	if root.Get("entity") == "" {
		return nil, errors.New("the PIDF body: <presence> has no entity")
	}
	p := &Publication{PID: strings.Clone(root.Child(svc.Names().PresenceNS, "p-id").Value())}
	// Ignoring a misplaced element would end every affiliation or alias of the client.
	if e := misplaced(root); e != nil {
		return nil, errMisplaced(e)
	}
	if p.Aliases, err = isAliasDocument(svc, root); err != nil {
		return nil, err
	}
	if p.Aliases {
		p.PID = strings.Clone(root.Child(svc.Names().AliasNS, "p-id-fa").Value())
	}
	if len(p.PID) > maxPID {
		return nil, errLongPID
	}
	p.Entity, _ = ident.ParseUser(root.Get("entity"))
	for _, e := range root.All(pidfNS, "tuple") {
		tuple, err := readTuple(svc, e)
		if err == nil && p.Aliases {
			err = tuple.readAliases(svc, root, e.Child(pidfNS, "status"))
		}
		if err != nil {
			return nil, fmt.Errorf("the PIDF body: %w", err)
		}
		p.Tuples = append(p.Tuples, tuple)
	}
	return p, nil
}

var errLongPID = unsupported.Errorf("the PIDF body: <p-id> is longer than %d bytes", maxPID)

func errMisplaced(e *xmltree.Element) error {
	return unsupported.Errorf("the PIDF body: <%s> must be inside <status> in a <tuple>, both in the namespace %q",
		e.Name.Local, pidfNS)
}

func misplaced(e *xmltree.Element) *xmltree.Element {
	if e.Name.Local == "affiliation" || e.Name.Local == "functionalAlias" {
		if status := e.Parent; !status.Is(pidfNS, "status") || !status.Parent.Is(pidfNS, "tuple") {
			return e
		}
	}
	for _, child := range e.Children {
		if found := misplaced(child); found != nil {
			return found
		}
	}
	return nil
}

func readTuple(svc service.ID, e *xmltree.Element) (t Tuple, err error) {
	if t.Client, err = ident.ParseClient(e.Get("id")); err != nil {
		return t, fmt.Errorf("the id of <tuple>: %w", err)
	}
	space := svc.Names().PresenceNS
	status := e.Child(pidfNS, "status")
	if status == nil {
		return t, nil
	}
	for _, child := range status.Children {
		switch {
		case child.Name.Local == "functionalAlias" && child.Name.Space != svc.Names().AliasNS:
			return t, unsupported.Errorf("<functionalAlias> is in the namespace %.80q, but %s's is %q",
				child.Name.Space, svc.Names().Title, svc.Names().AliasNS)
		case child.Name.Local != "affiliation":
		case child.Name.Space != space:
			return t, unsupported.Errorf("<affiliation> is in the namespace %.80q, but %s's is %q",
				child.Name.Space, svc.Names().Title, space)
		case child.Get("group") == "":
			return t, errors.New("<affiliation> has no group attribute")
		default:
			if group, err := ident.ParseGroup(child.Get("group")); err != nil {
				t.Malformed = append(t.Malformed, err)
			} else {
				t.Groups = append(slices.Grow(t.Groups, len(status.Children)-len(t.Groups)), group)
			}
		}
	}
	return t, nil
}

// Presence writes the document of a NOTIFY.
type Presence struct {
	prefix, pidName string
	out             []byte
	inTuple         bool
}

const usualDocument, maxPooled = 2 << 10, 64 << 10

var writers = sync.Pool{New: func() any { return &Presence{out: make([]byte, 0, usualDocument)} }}

func newWriter(prefix, pidName string) *Presence {
	p := writers.Get().(*Presence)
	*p = Presence{prefix: prefix, pidName: pidName, out: p.out[:0]}
	return p
}

func (p *Presence) finish() string {
	text := string(p.out)
	if cap(p.out) <= maxPooled {
		writers.Put(p)
	}
	return text
}

// NewPresence starts the document about a user's affiliations.
func NewPresence(svc service.ID, entity string) *Presence {
	return newPresence(svc.Names().PresencePrefix, svc.Names().PresenceNS, "p-id", entity, false)
}

func newPresence(prefix, space, pidName, entity string, extended bool) *Presence {
	p := newWriter(prefix, pidName)
	p.text(declaration, `<presence xmlns="`, pidfNS, `" xmlns:`, prefix, `="`, space, `"`)
	if extended {
		p.attr("xmlns:mcxd", extensionNS)
	}
	p.attr("entity", entity)
	p.text(">\n")
	return p
}

func (p *Presence) open(name string) { p.text("<", p.prefix, ":", name) }

func (p *Presence) optional(name, value string) {
	if value != "" {
		p.attr(name, value)
	}
}

func (p *Presence) text(pieces ...string) {
	for _, piece := range pieces {
		p.out = append(p.out, piece...)
	}
}

func (p *Presence) attr(name, value string) {
	p.text(" ", name, `="`)
	p.out = append(xmltree.AppendEscaped(p.out, value), '"')
}

func (p *Presence) expiresAndEnd(expires time.Time) {
	p.text(` expires="`)
	p.out = expires.UTC().AppendFormat(p.out, time.RFC3339)
	p.text("\"/>\n")
}

// Tuple starts the tuple of a client, or in a per-group document of a user.
func (p *Presence) Tuple(id string) {
	p.endTuple()
	p.text("<tuple")
	p.attr("id", id)
	p.text("><status>\n")
	p.inTuple = true
}

func (p *Presence) endTuple() {
	if p.inTuple {
		p.text("</status></tuple>\n")
		p.inTuple = false
	}
}

// Status is the state of an affiliation.
type Status string

// The values of Status. Only a partner's group has the first or the last.
const (
	Affiliating   Status = "affiliating"
	Affiliated    Status = "affiliated"
	Deaffiliating Status = "deaffiliating"
)

// Group adds a group of the tuple's client. lowered is true if the group is a regroup with less
// protection than the constituent through which the client is affiliated.
func (p *Presence) Group(group ident.Group, status Status, expires time.Time, lowered bool) {
	p.open("affiliation")
	p.attr("group", string(group))
	p.text(` status="`, string(status), `"`)
	if lowered {
		p.attr("xmlns:mcxd", extensionNS)
		p.attr("mcxd:security-lowered", "true")
	}
	p.expiresAndEnd(expires)
}

// PID adds the p-id of the PUBLISH that is being answered, after all tuples.
func (p *Presence) PID(pid string) {
	p.endTuple()
	p.text("<", p.prefix, ":", p.pidName, ">")
	p.out = xmltree.AppendEscaped(p.out, pid)
	p.text("</", p.prefix, ":", p.pidName, ">\n")
}

// End returns the document. The Presence must not be used again.
func (p *Presence) End() string {
	p.endTuple()
	p.text("</presence>\n")
	return p.finish()
}
