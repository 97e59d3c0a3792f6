package sipbody

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/store"
	"mcxd/internal/xml/xmltree"
)

// GroupDocument is a per-group document (TS 24.379 9.3.1): a group's dynamic
// data, or a PUBLISH from the serving server to the owning server.
type GroupDocument struct {
	Entity ident.Group // empty if it is not a SIP or TEL URI
	PID    string
	// Extended is true if the document declares our namespace. Only then does an absent extension
	// element mean that the state is absent.
	Extended bool
	policy.GroupData
}

// ClientsOf lists the clients that the document has for a user, and reports
// whether it has a tuple for that user.
func (d *GroupDocument) ClientsOf(user ident.User) (clients []policy.ClientData, found bool) {
	for _, member := range d.Members {
		if member.User == user {
			clients, found = append(clients, member.Clients...), true
		}
	}
	return clients, found
}

// ReadGroupDocument undoes RenderGroupData, and reads the same of other servers.
// Nothing in the result keeps the body alive.
func ReadGroupDocument(svc service.ID, body string) (*GroupDocument, error) {
	root, err := parse(body, "PIDF", "presence", pidfNS)
	if err != nil {
		return nil, err
	}
	if e := misplaced(root); e != nil {
		return nil, errMisplaced(e)
	}
	r := groupReader{space: svc.Names().PresenceNS}
	d := &GroupDocument{PID: strings.Clone(root.Child(r.space, "p-id").Value())}
	if len(d.PID) > maxPID {
		return nil, errLongPID
	}
	d.Extended = slices.ContainsFunc(root.Bindings, func(b xmltree.Binding) bool { return b.Space == extensionNS })
	d.Entity, _ = ident.ParseGroup(root.Get("entity"))
	d.Service, d.Members = svc.String(), []policy.MemberData{}
	for _, tuple := range root.All(pidfNS, "tuple") {
		d.Members = append(d.Members, r.member(tuple))
	}
	r.extensions(root, &d.GroupData)
	r.standard(root, &d.GroupData)
	if r.err != nil {
		return nil, fmt.Errorf("the PIDF body: %w", r.err)
	}
	return d, nil
}

// groupReader records the first error that it finds.
type groupReader struct {
	space string
	err   error
}

func (r *groupReader) fail(e *xmltree.Element, attribute string, err error) {
	if r.err == nil && err != nil {
		r.err = fmt.Errorf("the %s of <%s>: %w", attribute, e.Name.Local, err)
	}
}

func (r *groupReader) uri(e *xmltree.Element, attribute string) ident.URI {
	uri, err := ident.ParseURI(e.Get(attribute))
	r.fail(e, attribute, err)
	return uri
}

func (r *groupReader) optionalURI(e *xmltree.Element, attribute string) ident.URI {
	if e == nil || e.Get(attribute) == "" {
		return ""
	}
	return r.uri(e, attribute)
}

func (r *groupReader) member(tuple *xmltree.Element) policy.MemberData {
	m := policy.MemberData{User: ident.User(r.uri(tuple, "id"))}
	status := tuple.Child(pidfNS, "status")
	for _, e := range status.All(r.space, "affiliation") {
		if state := e.Get("status"); state != "" && state != string(Affiliated) {
			continue
		}
		client, err := ident.ParseClient(e.Get("client"))
		r.fail(e, "client", err)
		c := policy.ClientData{Client: client}
		if expires, err := time.Parse(time.RFC3339, e.Get("expires")); err == nil {
			c.Since = store.InstantOf(expires).Add(-Forever * time.Second)
		}
		for _, a := range e.Attrs {
			if a.Name.Space == extensionNS && a.Name.Local == "contact" {
				c.Contact = strings.Clone(a.Value)
			}
		}
		m.Clients = append(m.Clients, c)
	}
	for _, e := range status.All(r.space, "functionalAlias") {
		m.Aliases = append(m.Aliases, r.uri(e, "functionalAliasID"))
	}
	return m
}

// standard reads the elements of TS 24.379, except where our extensions have already supplied the value.
func (r *groupReader) standard(root *xmltree.Element, data *policy.GroupData) {
	status := root.Child(r.space, "groupStatus")
	for _, state := range [...]policy.EmergencyState{policy.InEmergency, policy.InPeril} {
		if status.Value() == string(state) {
			data.Emergency = policy.Emergency{State: state, ModifiedBy: ident.User(r.optionalURI(status, "ModifiedBy"))}
		}
	}
	more := root.Child(r.space, "additionalData")
	if more == nil {
		return
	}
	data.CallOngoing = isTrue(more.Get("groupCallOngoing"))
	if alias := r.optionalURI(more, "groupBroadcastAlias"); alias != "" && len(data.BroadcastAliases) == 0 {
		data.BroadcastAliases = []ident.Group{ident.Group(alias)}
	}
	if alias := r.optionalURI(more, "groupRegroupAlias"); alias != "" && data.Regroup == nil {
		data.Regroup = &policy.RegroupData{ID: ident.Group(alias)}
	}
}

func (r *groupReader) extensions(root *xmltree.Element, data *policy.GroupData) {
	data.Emergency.ModifiedBy = ident.User(r.optionalURI(root.Child(extensionNS, "cancelled"), "by"))
	for _, e := range root.All(extensionNS, "alert") {
		data.Alerts = append(data.Alerts, ident.User(r.uri(e, "user")))
	}
	for _, e := range root.All(extensionNS, "designation") {
		if uri := r.uri(e, "uri"); e.Get("kind") == "broadcast" {
			data.BroadcastAliases = append(data.BroadcastAliases, ident.Group(uri))
		} else {
			data.Aliases = append(data.Aliases, uri)
		}
	}
	if media := root.Child(extensionNS, "media"); media != nil {
		data.Media = strings.Clone(media.Text)
	}
	if e := root.Child(extensionNS, "regroup"); e != nil {
		data.Regroup = &policy.RegroupData{
			ID: ident.Group(r.uri(e, "uri")), Preconfigured: ident.Group(r.optionalURI(e, "preconfigured-group")),
			Requestor: ident.User(r.optionalURI(e, "requestor")), SecurityLowered: isTrue(e.Get("security-lowered")),
		}
		for _, c := range e.All(extensionNS, "constituent") {
			data.Regroup.Constituents = append(data.Regroup.Constituents, ident.Group(r.uri(c, "uri")))
		}
	}
	for _, e := range root.All(extensionNS, "alias-binding") {
		if data.Bindings == nil {
			data.Bindings = map[ident.User]ident.URI{}
		}
		data.Bindings[ident.User(r.uri(e, "user"))] = r.uri(e, "alias")
	}
}

func isTrue(value string) bool { return value == "true" || value == "1" }
