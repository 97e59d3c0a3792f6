package sipbody

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"mcxd/internal/ident"
	"mcxd/internal/service"
	"mcxd/internal/xmltree"
)

// PresenceType is the media type of affiliation documents (TS 24.379 9.3.1).
const PresenceType = "application/pidf+xml"

const (
	pidfNS = "urn:ietf:params:xml:ns:pidf"
	// maxPID bounds the p-id, which is stored. MCOP's holds a whole URI.
	maxPID = 2 * ident.MaxLength
)

// Publication is the per-user document of an affiliation PUBLISH.
type Publication struct {
	Entity ident.User // empty if it is not a SIP or TEL URI
	Tuples []Tuple
	PID    string
}

// Tuple is the groups that one client wants.
type Tuple struct {
	Client ident.Client
	Groups []ident.Group
	// Malformed says what is wrong with each group ID that is not in Groups.
	Malformed []error
}

// ReadPublication reads the PIDF of an affiliation PUBLISH. It does not apply
// the PIDF schema, under which no client ID is a valid tuple ID.
func ReadPublication(svc service.ID, body string) (*Publication, error) {
	root, err := parse(body, "PIDF", "presence", pidfNS)
	if err != nil {
		return nil, err
	}
	if root.Get("entity") == "" {
		return nil, errors.New("the PIDF body: <presence> has no entity")
	}
	p := &Publication{PID: strings.Clone(root.Child(svc.Names().PresenceNS, "p-id").Value())}
	if len(p.PID) > maxPID {
		return nil, fmt.Errorf("the PIDF body: <p-id> is longer than %d bytes", maxPID)
	}
	p.Entity, _ = ident.ParseUser(root.Get("entity"))
	for _, e := range root.All(pidfNS, "tuple") {
		tuple, err := readTuple(svc, e)
		if err != nil {
			return nil, fmt.Errorf("the PIDF body: %w", err)
		}
		p.Tuples = append(p.Tuples, tuple)
	}
	return p, nil
}

func readTuple(svc service.ID, e *xmltree.Element) (t Tuple, err error) {
	if t.Client, err = ident.ParseClient(e.Get("id")); err != nil {
		return t, fmt.Errorf("the id of <tuple>: %w", err)
	}
	// To overlook a misplaced <affiliation> would end every affiliation of the client.
	space := svc.Names().PresenceNS
	if e.Child(space, "affiliation") != nil {
		return t, errors.New("<affiliation> must be inside <status>")
	}
	status := e.Child(pidfNS, "status")
	if status == nil {
		return t, nil
	}
	for _, child := range status.Children {
		switch {
		case child.Name.Local != "affiliation":
		case child.Name.Space != space:
			return t, fmt.Errorf("<affiliation> is in the namespace %.80q, but %s's is %q", child.Name.Space, svc.Names().Title, space)
		case child.Get("group") == "":
			return t, errors.New("<affiliation> has no group attribute")
		default:
			if group, err := ident.ParseGroup(child.Get("group")); err != nil {
				t.Malformed = append(t.Malformed, err)
			} else {
				t.Groups = append(t.Groups, group)
			}
		}
	}
	return t, nil
}

// Presence writes the per-user or the per-group document of a NOTIFY.
type Presence struct {
	prefix  string
	out     []byte
	inTuple bool
}

// NewPresence starts the document about a user or a group.
func NewPresence(svc service.ID, entity string) *Presence {
	p := &Presence{prefix: svc.Names().PresencePrefix, out: make([]byte, 0, 1024)}
	p.text(declaration, `<presence xmlns="`, pidfNS, `" xmlns:`, p.prefix, `="`, svc.Names().PresenceNS, `"`)
	p.attr("entity", entity)
	p.text(">\n")
	return p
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

// Group adds a group to which the tuple's client is affiliated.
func (p *Presence) Group(group ident.Group, expires time.Time) {
	p.text("<", p.prefix, ":affiliation")
	p.attr("group", string(group))
	p.text(` status="affiliated"`)
	p.expiresAndEnd(expires)
}

// Client adds a client at which the tuple's user is affiliated.
func (p *Presence) Client(client ident.Client, expires time.Time) {
	p.text("<", p.prefix, ":affiliation")
	p.attr("client", string(client))
	p.expiresAndEnd(expires)
}

// PID adds the p-id of the PUBLISH that is being answered, after all tuples.
func (p *Presence) PID(pid string) {
	p.endTuple()
	p.text("<", p.prefix, ":p-id>")
	p.out = xmltree.AppendEscaped(p.out, pid)
	p.text("</", p.prefix, ":p-id>\n")
}

// End gives the document.
func (p *Presence) End() string {
	p.endTuple()
	p.text("</presence>\n")
	return string(p.out)
}
