package document

import (
	"fmt"
	"regexp"

	"mcxd/internal/mc/ident"
	"mcxd/internal/mc/policy"
	"mcxd/internal/mc/service"
	"mcxd/internal/xml/xmltree"
)

// ReadServiceConfig returns the policy of a service configuration (TS 24.484 8.4,
// 9.4 and 10.4).
func ReadServiceConfig(svc service.ID, doc *xmltree.Document, opts Options) (*policy.ServiceConfig, error) {
	r := reader{Options: opts, doc: doc, subject: svc.Names().Title + " service configuration"}
	u := ServiceConfigUsage(svc)
	if !doc.Root.Is(u.Namespace, u.Root) {
		return nil, r.violation(doc.Root, "", fmt.Sprintf("the root must be <%s> in the namespace %s", u.Root, u.Namespace))
	}
	c := &policy.ServiceConfig{}
	for _, on := range path(doc.Root, u.Namespace, "service-configuration-params", "on-network") {
		for e := range extended(on) {
			if e.Name.Space == u.Namespace {
				r.serviceSetting(c, svc, e)
			}
		}
	}
	if r.refusal != nil {
		return nil, r.refusal
	}
	return c, nil
}

func (r *reader) serviceSetting(c *policy.ServiceConfig, svc service.ID, e *xmltree.Element) {
	switch e.Name.Local {
	case "emergency-call":
		c.GroupTimeLimit = r.duration(e.Child(e.Name.Space, "group-time-limit"))
	case "emergency-resource-priority":
		c.EmergencyPriority = r.resourcePriority(e)
	case "imminent-peril-resource-priority":
		c.PerilPriority = r.resourcePriority(e)
	case "normal-resource-priority":
		c.NormalPriority = r.resourcePriority(e)
	case "functional-alias-list":
		for _, entry := range e.All(e.Name.Space, "functional-alias-entry") {
			r.alias(c, svc, entry)
		}
	}
}

// rValue is the syntax of RFC 4412 3.1.
var rValue = regexp.MustCompile("^[-\\w!%*+`'~]+\\.[-\\w!%*+`'~]+$")

func (r *reader) resourcePriority(e *xmltree.Element) string {
	value := e.Child(e.Name.Space, "resource-priority-namespace").Value() + "." +
		e.Child(e.Name.Space, "resource-priority-priority").Value()
	if !rValue.MatchString(value) {
		r.refuse(e, "", "<%s> gives %.80q, which is no Resource-Priority value; write two tokens, such as mcpttp and 15",
			e.Name.Local, value)
		return ""
	}
	return value
}

func (r *reader) alias(c *policy.ServiceConfig, svc service.ID, entry *xmltree.Element) {
	space := entry.Name.Space
	id, ok := r.uri(entry, entry.Child(space, "functional-alias").Value())
	if !ok {
		return
	}
	if c.Aliases[id] != nil {
		r.refuse(entry, PhraseDuplicate, "the functional alias %s has two entries; merge them", id)
		return
	}
	alias := &policy.Alias{
		MaxActivations: number(entry.Child(space, "max-simultaneous-activations").Value()),
		AllowTakeover:  boolean(entry.Child(space, "allow-takeover"), false),
	}
	for _, user := range r.entries(entry.All(space, svc.String()+"-user-list")) {
		add(&alias.Users, ident.User(user))
	}
	if c.Aliases == nil {
		c.Aliases = map[ident.URI]*policy.Alias{}
	}
	c.Aliases[id] = alias
}
